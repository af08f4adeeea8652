import { spawnSync } from "node:child_process";
import { existsSync, mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync } from "node:fs";
import { join } from "node:path";
import { BUILT_TOOLS, TOOLS_MODULE, toolsDirectory } from "./tools.ts";

/** Helm's kubeVersion check reads these, and a plain `go build` leaves them unset. */
function versionFlags(): string {
  const goMod = readFileSync(join(TOOLS_MODULE, "go.mod"), "utf8");
  const [, gitVersion, gitMajor, gitMinor] = /k8s\.io\/kubernetes (v(\d+)\.(\d+)\.\d+)/.exec(goMod) ?? [];
  return Object.entries({ gitVersion, gitMajor, gitMinor })
    .map(([name, value]) => `-X k8s.io/component-base/version.${name}=${value}`)
    .join(" ");
}

/** Programs are moved into place only when whole, so an interrupted build leaves nothing that looks finished. */
function build(directory: string): string | undefined {
  mkdirSync(directory, { recursive: true });
  const staging = mkdtempSync(join(directory, "building-"));
  try {
    const { error, status } = spawnSync(
      "go",
      ["build", "-ldflags", `-s -w ${versionFlags()}`, "-o", `${staging}/`, "tool"],
      {
        cwd: TOOLS_MODULE,
        env: { ...process.env, CGO_ENABLED: "0" },
        stdio: "inherit",
      },
    );
    if (error) return "go is missing. Install Go 1.26 or later.";
    if (status !== 0) return "go build failed.";
    for (const name of BUILT_TOOLS) renameSync(join(staging, name === "etcd" ? "server" : name), join(directory, name));
    return undefined;
  } finally {
    rmSync(staging, { recursive: true, force: true });
  }
}

const directory = toolsDirectory();
if (!BUILT_TOOLS.every((name) => existsSync(join(directory, name)))) {
  console.error(`Building ${BUILT_TOOLS.join(", ")}. From cold this takes about ten minutes.`);
  const failure = build(directory);
  if (failure) {
    console.error(failure);
    process.exit(2);
  }
}
console.log(directory);
