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
  return indicator(
    "Belay did not confirm the command, so it may or may not have taken effect. Check the release log.",
    "wait",
    "alert",
  );
}

function ConfirmAbort({ displayed, onClose }: { displayed: WorkloadStatus; onClose(confirmed: boolean): void }): VNode {
  const dialog = useRef<HTMLDialogElement>(null);
  useEffect(() => dialog.current?.showModal(), []);
  const { workload, phase, stable, release = stable } = displayed;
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
        All traffic returns to{" "}
        {phase === "probation" ? "the previous version" : <code>{imageOf(stable, release)}</code>}. The new version,{" "}
        <code>{imageOf(release, stable)}</code>, counts as failed and is reverted in git if the policy says so.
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
  const live = useLiveState();
  const allowed = live.status?.caller.can.includes("command");
  const [busy, setBusy] = useState(false);
  const [outcome, setOutcome] = useState<{ release?: string; indicator: Indicator } | undefined>(undefined);
  const [confirming, setConfirming] = useState<WorkloadStatus | undefined>(undefined);
  const outcomeElement = useRef<HTMLParagraphElement>(null);
  const releaseOf = ({ release, last }: WorkloadStatus): string | undefined => release?.id ?? last?.release;

  /** Sends the release and stage that were on screen, so that the command cannot affect a later release or stage. */
  const send = async (verb: CommandButton["verb"], displayed: WorkloadStatus): Promise<void> => {
    const release = releaseOf(displayed);
    setBusy(true);
    setOutcome({ release, indicator: indicator("Sending…", "quiet", "clock") });
    // The pressed button is about to be removed, so the focus moves to the outcome first.
    outcomeElement.current?.focus();
    const answer = await live.api
      .post<CommandOutcome>(`${workloadPath(displayed.workload)}/${verb}`, { release, stage: displayed.release?.stage })
      .then(({ message }) => indicator(message, "good", "check"), failureIndicator);
    setOutcome({ release: answer.tone === "good" ? release : undefined, indicator: answer });
    setBusy(false);
  };
  const press = (verb: CommandButton["verb"]): void =>
    verb === "abort" ? setConfirming(status) : void send(verb, status);
  const buttons = buttonsFor(status);
  const shown = outcome && (outcome.release === undefined || outcome.release === releaseOf(status));

  return (
    <div class="commands">
      <p ref={outcomeElement} tabIndex={-1} role="status" aria-label="Outcome" class="outcome">
        {shown && <Status indicator={outcome.indicator} />}
        {!allowed && buttons.length > 0 && <span class="aside">Your token cannot send commands.</span>}
      </p>
      {buttons.map(({ verb, shape, look = "" }) => (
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
          displayed={confirming}
          onClose={(confirmed) => {
            setConfirming(undefined);
            if (confirmed) void send("abort", confirming);
          }}
        />
      )}
    </div>
  );
}
