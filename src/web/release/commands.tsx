import type { VNode } from "preact";
import { useEffect, useRef, useState } from "preact/hooks";
import type { ReleaseCommand } from "../../release/model/report.ts";
import type { CommandOutcome, WorkloadStatus } from "../../server/replies.ts";
import { RequestError, workloadPath } from "../api.ts";
import { Icon, Status } from "../components/inline.tsx";
import { capitalise, imageOf, splitWorkload } from "../format.ts";
import { useLiveState } from "../hooks.ts";
import { awaitsApproval, type Indicator, indicator, type Shape } from "../indicators.ts";

interface CommandButton {
  verb: ReleaseCommand["verb"];
  shape: Shape;
  look?: "primary" | "danger";
}

function buttonsFor(status: WorkloadStatus): CommandButton[] {
  const { phase, release } = status;
  if (phase === "quarantined") return [{ verb: "retry", shape: "arrow" }];
  if (!release || phase === "rolling-back") return [];
  const abort: CommandButton = { verb: "abort", shape: "undo", look: "danger" };
  if (phase === "promoting" || phase === "probation") return [abort];
  if (phase === "paused" || phase === "suspended") return [{ verb: "resume", shape: "arrow", look: "primary" }, abort];
  const approve: CommandButton[] = awaitsApproval(status) ? [{ verb: "approve", shape: "check", look: "primary" }] : [];
  return [...approve, { verb: "pause", shape: "pause" }, abort];
}

function failureIndicator(error: unknown): Indicator {
  if (error instanceof RequestError && error.status >= 400 && error.status < 500) {
    return indicator(capitalise(error.message), "bad", "cross");
  }
  return indicator("There was no clear answer, so it may or may not have happened. See the log.", "wait", "alert");
}

function ConfirmAbort({ seen, onClose }: { seen: WorkloadStatus; onClose(confirmed: boolean): void }): VNode {
  const dialog = useRef<HTMLDialogElement>(null);
  useEffect(() => dialog.current?.showModal(), []);
  const { workload, phase, stable, release = stable } = seen;
  return (
    <dialog
      ref={dialog}
      class="card dialog"
      role="alertdialog"
      aria-labelledby="abort-title"
      aria-describedby="abort-effect"
      onClose={() => onClose(dialog.current?.returnValue === "abort")}
    >
      <h2 id="abort-title" class="dialog-title">
        Abort the release of {splitWorkload(workload).name}?
      </h2>
      <p id="abort-effect" class="muted">
        All traffic returns to {phase === "probation" ? "the version before" : <code>{imageOf(stable, release)}</code>}.
        The new version, <code>{imageOf(release, stable)}</code>, counts as failed and is reverted in git if the policy
        says so.
      </p>
      <div class="dialog-buttons">
        <button type="button" class="button" onClick={() => dialog.current?.close()}>
          Keep releasing
        </button>
        <button type="button" class="button destroy" onClick={() => dialog.current?.close("abort")}>
          Abort and roll back
        </button>
      </div>
    </dialog>
  );
}

export function Commands({ status }: { status: WorkloadStatus }): VNode {
  const feed = useLiveState();
  const allowed = feed.status?.caller.can.includes("command");
  const [busy, setBusy] = useState(false);
  const [outcome, setOutcome] = useState<{ release?: string; mark: Indicator } | undefined>(undefined);
  const [confirming, setConfirming] = useState<WorkloadStatus | undefined>(undefined);
  const said = useRef<HTMLParagraphElement>(null);
  const releaseOf = ({ release, last }: WorkloadStatus): string | undefined => release?.id ?? last?.release;

  /** It names the release and stage that were on the screen, so that it cannot land on a later one. */
  const send = async (verb: CommandButton["verb"], seen: WorkloadStatus): Promise<void> => {
    const release = releaseOf(seen);
    setBusy(true);
    setOutcome({ release, mark: indicator("Sending…", "quiet", "clock") });
    // The button is about to be replaced, and would take the focus with it.
    said.current?.focus();
    const answer = await feed.api
      .post<CommandOutcome>(`${workloadPath(seen.workload)}/${verb}`, { release, stage: seen.release?.stage })
      .then(({ message }) => indicator(message, "good", "check"), failureIndicator);
    setOutcome({ release: answer.tone === "good" ? release : undefined, mark: answer });
    setBusy(false);
  };
  const press = (verb: CommandButton["verb"]): void =>
    verb === "abort" ? setConfirming(status) : void send(verb, status);
  const offers = buttonsFor(status);
  const shown = outcome && (outcome.release === undefined || outcome.release === releaseOf(status));

  return (
    <div class="commands">
      <p ref={said} tabIndex={-1} role="status" aria-label="Outcome" class="outcome">
        {shown && <Status mark={outcome.mark} />}
        {!allowed && offers.length > 0 && <span class="aside">Your token may only read.</span>}
      </p>
      {offers.map(({ verb, shape, look = "" }) => (
        <button
          key={verb}
          type="button"
          class={`button ${look}`}
          disabled={busy || !allowed}
          onClick={() => press(verb)}
        >
          <Icon shape={shape} />
          {capitalise(verb)}
        </button>
      ))}
      {confirming && (
        <ConfirmAbort
          seen={confirming}
          onClose={(confirmed) => {
            setConfirming(undefined);
            if (confirmed) void send("abort", confirming);
          }}
        />
      )}
    </div>
  );
}
