// Implements the Journal port on a git repository.
import type { Log } from "../base/log.ts";
import { Problem } from "../base/problem.ts";
import { CommandReader } from "./commands.ts";
import { contentRevision, type ResolvedTip, verifySignatureChain } from "./head.ts";
import { draftCommits } from "./log-commits.ts";
import { defaultStatusBranch } from "./paths.ts";
import type { BranchHead, Journal, LogBatch, PublishedStatus } from "./port.ts";
import { PushConflict, retryOnPushConflict } from "./push-retry.ts";
import { pushRevert, type RevertPorts } from "./push-revert.ts";
import { SignedStatus, undoUnsignedEdits } from "./signed-status.ts";
import { StatusReader } from "./status-files.ts";

export interface JournalOptions extends RevertPorts {
  log: Log;
  statusBranch: string;
}

export function createJournal(options: JournalOptions): Journal {
  const { repository, clock, log, instance, branch, statusBranch, requireSigned } = options;
  const commands = new CommandReader({ ...options, mustBeSigned: requireSigned?.commands ?? false });
  const signedStatus = new SignedStatus(options);
  const readers = new Map<string, StatusReader>();
  const warned = new Set<string>();
  let known: ResolvedTip | undefined;
  let trusted: string | undefined;

  const readerOf = (name: string): StatusReader => {
    const reader = readers.get(name) ?? new StatusReader(name);
    readers.set(name, reader);
    return reader;
  };
  const noBranch = (): Problem =>
    new Problem(`branch "${branch}" does not exist in the repository`, {
      remedy: "Push it, or name another with --branch.",
      exitCode: 2,
    });

  async function head(signal?: AbortSignal): Promise<BranchHead> {
    const tip = await repository.fetch(branch, signal);
    if (tip === undefined) throw noBranch();
    const revision = await contentRevision(repository, tip, known, signal);
    known = { tip, revision };
    if (!requireSigned?.commits || revision === trusted) return { revision };
    // Only a success is cached, so that a newly allowed key takes effect at the next poll.
    const untrusted = await verifySignatureChain(repository, revision, signal);
    if (!untrusted) trusted = revision;
    return { revision, untrusted };
  }

  async function writeOnce(batch: LogBatch, signal?: AbortSignal): Promise<PushConflict | undefined> {
    const tip = await repository.fetch(statusBranch, signal);
    // Recreating the watched branch with only status files would make the next sync prune every object.
    if (tip === undefined && statusBranch === branch) throw noBranch();
    const own = await signedStatus.ownFiles(tip, signal);
    const undo = await undoUnsignedEdits(instance, own, batch.statuses);
    const before = await readerOf(instance).read(own.tree);
    // A sync entry makes no commit if sync.yaml says the same already, and the unsigned edits would then stay.
    if (undo.size > 0) before.sync &&= { ...before.sync, status: undefined };
    let parent = tip;
    for (const draft of draftCommits(options, before, batch)) {
      signal?.throwIfAborted();
      const files = parent === tip ? new Map([...undo, ...draft.files]) : draft.files;
      parent = await repository.commit({ parent, ...draft, files });
    }
    if (parent === undefined || parent === tip) return undefined;
    const push = await repository.push(parent, statusBranch, signal);
    if (push.outcome !== "refused") return push.outcome === "moved" ? new PushConflict(parent) : undefined;
    throw new Problem(`${statusBranch} rejected the push of the release log (${push.reason})`, {
      remedy: "Let Belay push to it, or name another branch with --status-branch.",
    });
  }

  async function published(of?: { instance: string; branch?: string }, signal?: AbortSignal): Promise<PublishedStatus> {
    const tip = await repository.fetch(of ? (of.branch ?? defaultStatusBranch(of.instance)) : statusBranch, signal);
    const name = of?.instance ?? instance;
    const { tree, unsigned } = await signedStatus.files(name, tip, signal);
    const result = await readerOf(name).published(tree);
    for (const path of unsigned) {
      const consequence = tree.files.has(path)
        ? "Its last signed version counts"
        : `Run the instance ${name} with --signing-key-file, and allow its key`;
      result.warnings.push(`${path}: its last change is not signed by an allowed key. ${consequence}`);
    }
    for (const warning of result.warnings) {
      if (!warned.has(warning)) log.warn(`a status file is ignored: ${warning}`);
      warned.add(warning);
    }
    return result;
  }

  return {
    head,
    published,
    commands: (cursor, signal) => commands.read(cursor, signal),
    pushRevert: (request, signal) => pushRevert(options, request, signal),
    async write(batch, signal) {
      if (batch.releases.length + batch.syncs.length === 0) return;
      await retryOnPushConflict({ clock, branch: statusBranch, signal }, () => writeOnce(batch, signal));
    },
  };
}
