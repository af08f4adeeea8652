// The dialog for the commands that cannot be taken back.
import type { ComponentChildren, VNode } from "preact";
import { useEffect, useRef, useState } from "preact/hooks";
import type { VersionName, WorkloadStatus } from "../../server/replies.ts";
import { imageOf, splitWorkload } from "../format.ts";

export type ConfirmedVerb = "abort" | "promote" | "rollback";

export interface Confirmation {
  reason?: string;
  to?: string;
}

interface Wording {
  title: string;
  effect: ComponentChildren;
  cancel: string;
  confirm: string;
}

function nameOf(version: VersionName, other: VersionName): string {
  const image = imageOf(version, other);
  return version.revision && other.images.join() === version.images.join()
    ? `${image} (${version.revision.slice(0, 7)})`
    : image;
}

function wordingOf(verb: ConfirmedVerb, status: WorkloadStatus, target: VersionName | undefined): Wording {
  const { workload, phase, stable, release = stable } = status;
  const { name } = splitWorkload(workload);
  if (verb === "promote") {
    const effect = (
      <>
        <code>{nameOf(release, stable)}</code> gets all traffic and becomes stable, without its remaining stages, checks
        and approvals.
      </>
    );
    return { title: `Promote ${name} now?`, effect, cancel: "Cancel", confirm: "Promote now" };
  }
  const isPromoted = verb === "rollback" || phase === "probation";
  const [failed, restored] = isPromoted ? [stable, target] : [release, stable];
  const effect = (
    <>
      All traffic returns to {restored ? <code>{nameOf(restored, failed)}</code> : "the previous version"}. The version{" "}
      <code>{nameOf(failed, restored ?? stable)}</code> counts as failed, and is reverted in git if the policy says so.
    </>
  );
  return verb === "abort"
    ? { title: `Abort the release of ${name}?`, effect, cancel: "Keep releasing", confirm: "Abort and roll back" }
    : {
        title: `Roll back ${name}?`,
        effect,
        cancel: "Cancel",
        confirm: `Roll back to ${target ? nameOf(target, stable) : "it"}`,
      };
}

interface Props {
  verb: ConfirmedVerb;
  /** The status when the button was pressed. */
  displayed: WorkloadStatus;
  /** Gets nothing if the person cancels. */
  onClose(confirmation?: Confirmation): void;
}

export function Confirm({ verb, displayed, onClose }: Props): VNode {
  const dialog = useRef<HTMLDialogElement>(null);
  const cancelButton = useRef<HTMLButtonElement>(null);
  const [reason, setReason] = useState("");
  const [choice, setChoice] = useState(0);
  useEffect(() => {
    dialog.current?.showModal();
    cancelButton.current?.focus();
  }, []);
  // An older version can be named only by its commit.
  const targets = (displayed.earlier ?? []).filter(({ revision }, index) => index === 0 || revision);
  const { title, effect, cancel, confirm } = wordingOf(verb, displayed, targets[choice]);
  const confirmation = {
    reason: reason.replace(/[\p{C}\s]+/gu, " ").trim() || undefined,
    to: verb === "rollback" && choice > 0 ? targets[choice]?.revision : undefined,
  };
  return (
    <dialog
      ref={dialog}
      class="card dialog"
      role="alertdialog"
      aria-labelledby="confirm-title"
      aria-describedby="confirm-effect"
      onClose={() => onClose(dialog.current?.returnValue === verb ? confirmation : undefined)}
    >
      <h2 id="confirm-title" class="dialog-title">
        {title}
      </h2>
      <p id="confirm-effect" class="muted">
        {effect}
      </p>
      {verb === "rollback" && targets.length > 1 && (
        <label class="field">
          Version
          <select class="input" value={choice} onChange={({ currentTarget }) => setChoice(Number(currentTarget.value))}>
            {targets.map((target, index) => (
              <option key={index} value={index}>
                {nameOf(target, displayed.stable)}
              </option>
            ))}
          </select>
        </label>
      )}
      <label class="field">
        <span>
          Reason <span class="muted">(optional, for the release log)</span>
        </span>
        <input
          class="input"
          type="text"
          maxLength={300}
          value={reason}
          onInput={({ currentTarget }) => setReason(currentTarget.value)}
        />
      </label>
      <div class="dialog-buttons">
        <button ref={cancelButton} type="button" class="button" onClick={() => dialog.current?.close()}>
          {cancel}
        </button>
        <button
          type="button"
          class={verb === "promote" ? "button primary" : "button destroy"}
          onClick={() => dialog.current?.close(verb)}
        >
          {confirm}
        </button>
      </div>
    </dialog>
  );
}
