import { z } from "zod";
import { Problem } from "../base/problem.ts";
import type { PodVerdict } from "./port.ts";

const MAX_MESSAGE_LENGTH = 200;

/** A verdict is a word and not `ok: true`, which many services send merely to acknowledge a request. */
const verdict = z.enum(["pass", "fail", "pending"]);
const message = z.string().nullish();
const verifierReply = z.object({
  verdict: verdict.nullish(),
  message,
  pods: z.array(z.object({ name: z.string(), verdict, message })).nullish(),
});

/**
 * Parses a verifier's answer: a `verdict` for the whole batch, entries in `pods` that override it, or both. Pods
 * outside the batch are ignored, and pending pods are left out. If a pod has two entries, a failure wins.
 */
export function parseVerdicts(body: unknown, pods: string[]): PodVerdict[] {
  const { data, error } = verifierReply.safeParse(body);
  if (!data || !(data.verdict || data.pods)) {
    const field = error?.issues[0]?.path.join(".");
    throw new Problem(field ? `the answer's "${field}" is not valid` : "the answer holds no verdict", {
      remedy: 'Send {"verdict": "pass"} or {"pods": [{"name": "...", "verdict": "fail", "message": "..."}]}.',
    });
  }
  return pods.flatMap((pod) => {
    const own = data.pods?.filter(({ name }) => name === pod) ?? [];
    const { verdict, message } = own.find((entry) => entry.verdict === "fail") ?? own[0] ?? data;
    if (verdict !== "pass" && verdict !== "fail") return [];
    return [
      {
        pod,
        ok: verdict === "pass",
        message: toShortLine(message || (verdict === "fail" ? "the verifier gave no reason" : "")),
      },
    ];
  });
}

/** Reduces text from another service to one short line with no control characters, for commits and terminals. */
export function toShortLine(text: string): string {
  const line = text.replace(/[\s\p{Cc}\p{Cf}]+/gu, " ").trim();
  return line.length > MAX_MESSAGE_LENGTH ? `${line.slice(0, MAX_MESSAGE_LENGTH - 3)}...` : line;
}
