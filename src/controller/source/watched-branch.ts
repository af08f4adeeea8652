import { type Finding, formatFinding } from "../../base/problem.ts";
import type { Commit, Repository } from "../../git/port.ts";
import { verifySignatureChain } from "../../journal/head.ts";
import { createJournal } from "../../journal/journal.ts";
import { isBookkeeping } from "../../journal/message.ts";
import type { BranchHead } from "../../journal/port.ts";
import type { Notifier } from "../../notify/port.ts";
import type { Source, SourceReader } from "../../source/port.ts";
import type { ControllerPorts, ControllerSettings, GitAccess } from "../port.ts";

/** Trailers further back than this, in one push, are not seen. */
const MAX_COMMITS = 1000;

export type ValidatedRevision = { revision: string } & ({ source: Source } | { errors: string[] });

export interface BranchOptions extends Pick<ControllerPorts, "clock" | "log"> {
  repository: Repository;
  reader: SourceReader;
  settings: ControllerSettings;
  propose: Notifier["propose"];
}

const isError = ({ severity }: Finding): boolean => severity === "error";

const MAX_SKIPPED_COMMITS = 20;

/** The first parents of `revision` among `commits`, newest first, without those that are only a status or a command. */
export function skippedCommits(revision: string, commits: readonly Commit[]): string[] {
  const byRevision = new Map(commits.map((commit) => [commit.revision, commit]));
  const parentOf = (commit: Commit | undefined): Commit | undefined => byRevision.get(commit?.parents[0] ?? "");
  const found: string[] = [];
  for (let commit = parentOf(byRevision.get(revision)); commit; commit = parentOf(commit)) {
    if (!isBookkeeping(commit)) found.push(commit.revision);
  }
  return found.slice(0, MAX_SKIPPED_COMMITS);
}

/** Reads the watched branch. It never touches the cluster, so it can be tried before anything is changed. */
export class WatchedBranch {
  readonly #options: BranchOptions;
  #access: GitAccess | undefined;
  #last: ValidatedRevision | undefined;

  constructor(options: BranchOptions) {
    this.#options = options;
  }

  /** Unknown until the remote has named its default. */
  get name(): string | undefined {
    return this.#options.settings.branch ?? this.#access?.branch;
  }

  async access(signal: AbortSignal): Promise<GitAccess> {
    const { settings, ...ports } = this.#options;
    const { repository, reader } = ports;
    const { instance, path, statusBranch, skipMarker, requireSigned } = settings;
    const branch = this.name ?? (await repository.defaultBranch(signal));
    this.#access ??= {
      repository,
      reader,
      branch,
      journal: createJournal({ ...ports, instance, branch, path, statusBranch, skipMarker, requireSigned }),
    };
    return this.#access;
  }

  async head(signal: AbortSignal): Promise<BranchHead> {
    return (await this.access(signal)).journal.head(signal);
  }

  /** Throws when it cannot tell whether the commit is good. */
  async validate({ revision, untrusted }: BranchHead, signal: AbortSignal): Promise<ValidatedRevision> {
    if (untrusted) return { revision, errors: [untrusted] };
    if (this.#last?.revision === revision) return this.#last;
    const { repository, reader } = this.#options;
    const source = await reader.read(await repository.tree(revision, signal), signal);
    const errors = source.findings.filter(isError).map(formatFinding);
    this.#last = errors.length > 0 ? { revision, errors } : { revision, source };
    return this.#last;
  }

  /**
   * Whether a commit may be deployed on the word of the status branch, which more people can push to:
   * it must be in the history of `tip`, and signed where that is required.
   */
  async isTrustedRevision(tip: string, revision: string, signal: AbortSignal): Promise<boolean> {
    const { repository, settings } = this.#options;
    if (!/^([0-9a-f]{40}|[0-9a-f]{64})$/.test(revision)) return false;
    if (!(await repository.contains(tip, revision, signal))) return false;
    return !settings.requireSigned?.commits || (await verifySignatureChain(repository, revision, signal)) === undefined;
  }

  async sourceAt(tip: string, revision: string, signal: AbortSignal): Promise<Source | undefined> {
    const { repository, reader } = this.#options;
    if (!(await this.isTrustedRevision(tip, revision, signal))) return undefined;
    const source = await reader.fork().read(await repository.tree(revision, signal), signal);
    return source.findings.some(isError) ? undefined : source;
  }

  /** The commits whose trailers speak for `revision`. Without a known starting point, old ones must stay silent. */
  async commitsSince(previous: string | undefined, revision: string, signal: AbortSignal): Promise<Commit[]> {
    const { repository } = this.#options;
    const follows = previous !== undefined && (await repository.contains(revision, previous, signal));
    return repository.history(
      revision,
      follows ? { until: previous, limit: MAX_COMMITS, signal } : { limit: 1, signal },
    );
  }

  /** The last commit that the status branch shows as applied, for an instance that has no records. */
  async lastPublishedRevision(tip: string, signal: AbortSignal): Promise<string | undefined> {
    const { journal } = await this.access(signal);
    const good = (await journal.published(undefined, signal)).sync?.applied;
    return good && (await this.isTrustedRevision(tip, good, signal)) ? good : undefined;
  }
}
