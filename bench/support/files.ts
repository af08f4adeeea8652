import { mkdirSync, mkdtempSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";

/** Writes the files to a new folder below `parent`, and returns its path. */
export function folderWith(parent: string, files: Record<string, string>): string {
  const folder = mkdtempSync(join(parent, "files-"));
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, path)), { recursive: true });
    writeFileSync(join(folder, path), text);
  }
  return folder;
}
