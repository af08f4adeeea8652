// Node spends longer finding and linking a few hundred small modules than a short command takes, so the command line
// ships as a few bundles. The compiled modules stay beside them, for whoever imports one.
import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join, posix, relative, sep } from "node:path";
import { fileURLToPath } from "node:url";
import { build, type Metafile, type Plugin } from "esbuild";

const ROOT = fileURLToPath(new URL("..", import.meta.url));
const SOURCE = join(ROOT, "src");

/** What every `validate` or `run` loads. Any other dependency is loaded from node_modules when it is first needed. */
const BUNDLED = new Set(["commander", "js-yaml", "pino", "prom-client", "simple-git", "zod"]);

/** Bundled CommonJS reaches Node's own modules through this. */
const REQUIRE = 'import { createRequire as requireAt } from "node:module"; const require = requireAt(import.meta.url);';

/** Each bundle lies in `dist/cli`, so a module that finds files by its own address is given its compiled twin's. */
function forBundle(path: string): string {
  const compiled = posix.join("..", ...relative(SOURCE, path).replace(/ts$/, "js").split(sep));
  return (
    readFileSync(path, "utf8")
      .replaceAll("import.meta.url", `new URL(${JSON.stringify(compiled)}, import.meta.url).href`)
      // The same names, but only in this form are the unused ones dropped, such as some fifty languages.
      .replace('import { z } from "zod"', 'import * as z from "zod"')
  );
}

const sources: Plugin = {
  name: "sources",
  setup(bundler): void {
    bundler.onLoad({ filter: /\.ts$/ }, ({ path }) => ({ contents: forBundle(path), loader: "ts" }));
  },
};

/** Their licences ask that the notice goes with every copy. */
function notices({ inputs }: Metafile): string {
  const folders = Object.keys(inputs).flatMap((path) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? []);
  const noticeOf = (folder: string): string => {
    const read = (file: string): string => readFileSync(join(ROOT, folder, file), "utf8").trim();
    const { name, version, license } = JSON.parse(read("package.json"));
    const texts = readdirSync(join(ROOT, folder)).filter((file) => /^(licen[cs]e|notice)/i.test(file));
    return [`${name} ${version} (${license})`, ...texts.map(read), ""].join("\n\n");
  };
  return [...new Set(folders)].sort().map(noticeOf).join("\n");
}

/** Replaces `cli/main.js` in a folder that the compiler has filled. */
export async function bundleCommand(dist: string): Promise<void> {
  const { dependencies } = JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8"));
  const outdir = join(dist, "cli");
  // Their names change with their content, so those of an earlier build would pile up.
  for (const file of readdirSync(outdir)) if (file.startsWith("bundle-")) rmSync(join(outdir, file));
  const { metafile } = await build({
    absWorkingDir: ROOT,
    entryPoints: ["src/cli/main.ts"],
    outdir,
    chunkNames: "bundle-[name]-[hash]",
    bundle: true,
    splitting: true,
    format: "esm",
    platform: "node",
    target: "node20.19",
    external: Object.keys(dependencies).filter((name) => !BUNDLED.has(name)),
    banner: { js: REQUIRE },
    plugins: [sources],
    metafile: true,
    logLevel: "warning",
  });
  writeFileSync(join(outdir, "NOTICES.txt"), notices(metafile));
}
