import { type Finding, formatFinding } from "../../base/problem.ts";
import type { Commit, Repository } from "../../git/port.ts";
import { verifySignatureChain } from "../../journal/head.ts";
import { createJournal } from "../../journal/journal.ts";
import { isBookkeeping } from "../../journal/message.ts";
import type { BranchHead } from "../../journal/port.ts";
import type { Notifier } from "../../notify/port.ts";
import type { Source, SourceReader } from "../../source/port.ts";
import type { ControllerPorts, ControllerSettings, GitAccess } from "../port.ts";

/** If one poll finds more new commits than this, the trailers of the older ones are ignored. */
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

/** Returns the first-parent ancestors of `revision` in `commits`, newest first, without log and command commits. */
export function skippedCommits(revision: string, commits: readonly Commit[]): string[] {
  const byRevision = new Map(commits.map((commit) => [commit.revision, commit]));
  const parentOf = (commit: Commit | undefined): Commit | undefined => byRevision.get(commit?.parents[0] ?? "");
  const found: string[] = [];
  for (let commit = parentOf(byRevision.get(revision)); commit; commit = parentOf(commit)) {
    if (!isBookkeeping(commit)) found.push(commit.revision);
  }
  return found.slice(0, MAX_SKIPPED_COMMITS);
}

/** Reads the watched branch. It never touches the cluster, so a new instance can use it before changing anything. */
export class WatchedBranch {
  readonly #options: BranchOptions;
  #access: GitAccess | undefined;
  #last: ValidatedRevision | undefined;

  constructor(options: BranchOptions) {
    this.#options = options;
  }

  /** Undefined if no branch is configured and the remote's default is not known yet. */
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

  /** Returns the commit's contents or its errors. Throws if it cannot tell, such as when a chart server is down. */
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
   * Whether a commit that the status branch names may be deployed. More people can push to that branch, so the commit
   * must be in the history of `tip`, and must be signed if signatures are required.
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

  /**
   * Returns the commits whose trailers apply to `revision`. If `previous` is not an ancestor, that is `revision` alone,
   * so that the trailers of old commits are not acted on again.
   */
  async commitsSince(previous: string | undefined, revision: string, signal: AbortSignal): Promise<Commit[]> {
    const { repository } = this.#options;
    const isAncestor = previous !== undefined && (await repository.contains(revision, previous, signal));
    return repository.history(
      revision,
      isAncestor ? { until: previous, limit: MAX_COMMITS, signal } : { limit: 1, signal },
    );
  }

  /** Returns the last commit that the status branch shows as applied. An instance without records can start from it. */
  async lastPublishedRevision(tip: string, signal: AbortSignal): Promise<string | undefined> {
    const { journal } = await this.access(signal);
    const good = (await journal.published(undefined, signal)).sync?.applied;
    return good && (await this.isTrustedRevision(tip, good, signal)) ? good : undefined;
  }
}
