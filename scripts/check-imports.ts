// Part of `npm run lint`: prints each import that breaks the order of the folders in src/.
import { readdirSync, readFileSync } from "node:fs";
import { join, sep } from "node:path";
import { fileURLToPath } from "node:url";
import { checkImportOrder } from "./import-order.ts";

const SOURCE = fileURLToPath(new URL("../src", import.meta.url));

const files = readdirSync(SOURCE, { recursive: true, encoding: "utf8" }).filter((file) => /\.tsx?$/.test(file));
const sources = new Map(files.map((file) => [file.replaceAll(sep, "/"), readFileSync(join(SOURCE, file), "utf8")]));
const errors = checkImportOrder(sources);
for (const error of errors) console.error(error);
if (errors.length > 0) process.exitCode = 1;
else console.log(`The imports of ${files.length} files keep the order of the folders.`);
