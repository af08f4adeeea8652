import { cp, readdir, readFile, writeFile } from "node:fs/promises";
import { devNull } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { formatDuration, toMs } from "../base/duration.ts";
import { gitEnvironment, runGit } from "../git/process.ts";

const SAMPLE = fileURLToPath(new URL("../../samples/repo", import.meta.url));

/** The sample's durations suit a real cluster. The demo runs them this many times faster. */
export const SPEED_UP = 30;

/** The demo's bare git remote and a developer's clone of it. They live in an empty folder that the caller removes. */
export class DemoRepository {
  readonly remote: string;
  readonly clone: string;
  /** The folder for Belay's own clone. */
  readonly workDir: string;
  /** An environment in which git ignores the user's configuration, such as hooks or commit signing. */
  readonly env: NodeJS.ProcessEnv;

  constructor(root: string, ambient: NodeJS.ProcessEnv) {
    this.remote = join(root, "shop.git");
    this.clone = join(root, "shop");
    this.workDir = join(root, "belay");
    this.env = { ...ambient, GIT_CONFIG_GLOBAL: devNull, GIT_CONFIG_NOSYSTEM: "1" };
  }

  /** Pushes the sample as the first commit. */
  async init(): Promise<string> {
    await cp(SAMPLE, this.clone, { recursive: true });
    for (const name of await readdir(join(this.clone, "policies")))
      await this.edit(`policies/${name}`, shortenDurations);
    await this.git("init", "--bare", "--initial-branch=main", this.remote);
    await this.git("init", "--initial-branch=main");
    await this.git("remote", "add", "origin", this.remote);
    await this.git("config", "user.name", "Demo");
    await this.git("config", "user.email", "demo@example.com");
    return this.push("Open the shop");
  }

  async edit(path: string, change: (text: string) => string): Promise<void> {
    const file = join(this.clone, path);
    await writeFile(file, change(await readFile(file, "utf8")));
  }

  /** Commits every edit, and resolves to the commit's id. */
  async push(message: string): Promise<string> {
    await this.git("add", "--all");
    await this.git("commit", "--message", message);
    await this.git("push", "--set-upstream", "origin", "main");
    return (await this.git("rev-parse", "HEAD")).trim();
  }

  git(...args: string[]): Promise<string> {
    return runGit(args, { env: gitEnvironment(this.env), cwd: this.clone });
  }
}

function shortenDurations(policy: string): string {
  return policy.replace(
    /\b(duration|interval|window|warmup|drain): (\d\w+)/g,
    (_, field: string, duration: string) => `${field}: ${formatDuration(Math.max(1000, toMs(duration) / SPEED_UP))}`,
  );
}
