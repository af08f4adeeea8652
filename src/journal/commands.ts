import { z } from "zod";
import { shortName } from "../base/workload-id.ts";
import type { Commit, Repository } from "../git/port.ts";
import { COMMAND_VERBS, type ReleaseCommand } from "../release/model/report.ts";
import { logEntryOf } from "./log.ts";
import { clip, formatMessage, oneLine, readTrailers, TRAILER } from "./message.ts";
import type { CommandsRead } from "./port.ts";

/** How far back commands are looked for when there is no cursor. */
const MAX_COMMITS_WITHOUT_CURSOR = 200;
/** A cursor is moved past this many commits even when none is a command. */
const MAX_CURSOR_LAG = 200;

const commandSchema = z.object({
  verb: z.enum(COMMAND_VERBS, `${TRAILER.command} must be one of ${COMMAND_VERBS.join(", ")}`),
  workload: z
    .string(`${TRAILER.workload} is missing`)
    .regex(/^[\w.-]{1,63}\/\w{1,63}\/[\w.-]{1,253}$/, `${TRAILER.workload} must be namespace/Kind/name`),
  release: z.string().max(200, `${TRAILER.release} is too long`).optional(),
  stage: z
    .string()
    .regex(/^[1-9]\d{0,3}$/, `${TRAILER.stage} must be a stage's number, from 1`)
    .transform((number) => Number(number) - 1)
    .optional(),
  to: z
    .string()
    .regex(/^[0-9a-f]{4,64}$/, `${TRAILER.to} must be a commit's id`)
    .optional(),
});

export function commandMessage(
  { verb, workload, release, stage, to }: Omit<ReleaseCommand, "id" | "by">,
  { instance, about, reason, skipMarker }: { instance: string; about?: string; reason?: string; skipMarker?: string },
): string {
  return formatMessage({
    subject: `${shortName(workload)}: ${verb}${about ? ` ${about}` : ""}`,
    body: reason,
    skipMarker,
    trailers: [
      [TRAILER.command, verb],
      [TRAILER.workload, workload],
      [TRAILER.release, release],
      [TRAILER.stage, stage === undefined ? undefined : stage + 1],
      [TRAILER.to, to],
      [TRAILER.instance, instance],
    ],
  });
}

export interface CommandReaderOptions {
  repository: Repository;
  instance: string;
  statusBranch: string;
  mustBeSigned: boolean;
}

export class CommandReader {
  readonly #options: CommandReaderOptions;
  /** There is no command between `cursor` and `tip`, so the cursor need not be saved anew for each log entry. */
  #scanned: { cursor: string; tip: string; commits: number } | undefined;

  constructor(options: CommandReaderOptions) {
    this.#options = options;
  }

  async read(cursor: string | undefined, signal?: AbortSignal): Promise<CommandsRead> {
    const { repository, statusBranch, instance } = this.#options;
    const tip = await repository.fetch(statusBranch, signal);
    const result: CommandsRead = { commands: [], rejected: [], cursor: tip };
    if (tip === undefined) return result;
    const quiet = this.#scanned?.cursor === cursor ? this.#scanned : undefined;
    const from = quiet?.tip ?? cursor;
    const follows = from !== undefined && (await repository.contains(tip, from, signal));
    const commits = follows
      ? await repository.history(tip, { until: from, signal })
      : await this.#commitsSinceLastEntry(tip, signal);

    const asking = commits.filter((commit) => logEntryOf(commit, instance)?.command !== undefined);
    for (const commit of asking.reverse()) {
      const parsed = await this.#parse(commit);
      if (typeof parsed === "string") result.rejected.push({ revision: commit.revision, reason: parsed });
      else result.commands.push(parsed);
    }
    const behind = commits.length + (quiet?.commits ?? 0);
    const stays = follows && cursor !== undefined && asking.length === 0 && behind < MAX_CURSOR_LAG;
    this.#scanned = stays ? { cursor, tip, commits: behind } : undefined;
    return stays ? { ...result, cursor } : result;
  }

  /** The commits since this instance last logged anything. */
  async #commitsSinceLastEntry(tip: string, signal?: AbortSignal): Promise<Commit[]> {
    const { repository, instance } = this.#options;
    const isEntry = (commit: Commit): boolean => logEntryOf(commit, instance)?.event !== undefined;
    if ((await repository.history(tip, { limit: 1, signal })).some(isEntry)) return [];
    const commits = await repository.history(tip, { limit: MAX_COMMITS_WITHOUT_CURSOR, signal });
    const last = commits.findIndex(isEntry);
    return last < 0 ? commits : commits.slice(0, last);
  }

  /** The command, or why it is rejected. */
  async #parse({ revision, message, author }: Commit): Promise<ReleaseCommand | string> {
    const { repository, mustBeSigned } = this.#options;
    const trailer = readTrailers(message);
    const [verb, workload, release, stage, to] = [
      TRAILER.command,
      TRAILER.workload,
      TRAILER.release,
      TRAILER.stage,
      TRAILER.to,
    ].map((key) => trailer(key)[0]);
    const { data, error } = commandSchema.safeParse({ verb, workload, release, stage, to });
    if (error) return error.issues.map((issue) => issue.message).join("; ");
    // Anyone can write any author, so where there is a signature it is what names the person.
    const by = mustBeSigned ? await repository.signerOf(revision) : `${author.name} <${author.email}>`;
    return by === undefined
      ? "it is not signed by an allowed key"
      : { ...data, id: revision, by: clip(oneLine(by), 200) };
  }
}
