import { fileURLToPath } from "node:url";
import { bundleCommand } from "./command.ts";
import { bundleDashboard } from "./dashboard.ts";

bundleDashboard(fileURLToPath(new URL("../dist/web/assets", import.meta.url)));
await bundleCommand(fileURLToPath(new URL("../dist", import.meta.url)));
