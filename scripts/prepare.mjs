// npm runs this before it packs Belay or installs it from git. With --global, it has not installed the compiler.
import { spawnSync } from "node:child_process";
import { existsSync, lstatSync, mkdirSync, realpathSync, unlinkSync } from "node:fs";
import { join } from "node:path";

const { _PACOTE_NO_PREPARE_, INIT_CWD, npm_config_global_prefix, npm_package_name } = process.env;
const isWindows = process.platform === "win32";

function npm(...args) {
  // npm suggests --allow-scripts for a global install, and rejects it in any other. This one would inherit it.
  const env = { ...process.env, npm_config_allow_scripts: undefined };
  const options = { stdio: "inherit", shell: isWindows, env };
  const { status } = spawnSync("npm", [...args, "--global=false", "--prefix=."], options);
  if (status !== 0) process.exit(status ?? 1);
}

/**
 * To install from git, npm runs `npm install` in a temporary clone, packs the clone, and unpacks it into its destination.
 * That inner install inherits --global, so it replaces the destination with a link to the clone, which npm later deletes.
 * This puts an empty folder back.
 *
 * Nothing else may be unpacked into the destination meanwhile. package.json has `bundleDependencies` for that reason: npm
 * unpacks such a package before its dependencies, and any other at the same time as them.
 */
function restoreDestination() {
  const destination = join(npm_config_global_prefix, isWindows ? "" : "lib", "node_modules", npm_package_name);
  const isLink = existsSync(destination) && lstatSync(destination).isSymbolicLink();
  if (!isLink || realpathSync(destination) !== realpathSync(".")) return;
  unlinkSync(destination);
  mkdirSync(destination);
}

const isInnerInstall = _PACOTE_NO_PREPARE_ !== undefined && INIT_CWD === process.cwd();
// npm's clones are in its cache. A link to any other folder is one that the user asked for.
const isTemporaryClone = /[\\/]tmp[\\/]git-clone[^\\/]*$/.test(process.cwd());

// npm runs this script again after the inner install, so a build during it would be wasted.
if (!isInnerInstall) {
  if (isTemporaryClone && npm_config_global_prefix) restoreDestination();
  if (!existsSync("node_modules/typescript"))
    npm("ci", "--include=dev", "--ignore-scripts", "--prefer-offline", "--no-audit");
  npm("run", "build");
}
