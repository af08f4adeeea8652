import { PassThrough } from "node:stream";
import { expect, test } from "vitest";
import { keepPolling } from "../../src/cli/flags/poll.ts";
import { progressView } from "../../src/cli/output/progress.ts";
import { workloadDetails } from "../../src/cli/output/status-lines.ts";
import { at, quarantined, releasing, status, syncEntry } from "../journal/statuses.ts";

function screen(terminal: object, env: NodeJS.ProcessEnv = { NO_COLOR: "1" }) {
  const stdout = Object.assign(new PassThrough({ encoding: "utf8" }), terminal);
  return { view: progressView({ stdout, env }), written: () => stdout.read() ?? "" };
}

const second = (count: number) => Date.parse(at(count));

test("on a terminal a bar fills with time, redrawn in place below the printed lines", () => {
  const { view, written } = screen({ isTTY: true, columns: 100 });
  view.show({ workloads: [releasing()] }, second(30));
  const frame =
    "shop/web  progressing  █████░░░░░░░░░░░░░░░ web:v2 1/2 at 10%, 30s left\n  web:v2 is at stage 1 of 2.\n";
  expect(written()).toBe(frame);
  view.show({ workloads: [releasing()] }, second(30));
  expect(written()).toBe("");
  view.print("a line");
  expect(written()).toBe(`\x1b[2F\x1b[Ja line\n${frame}`);
  view.show({ workloads: [status()] }, second(90));
  expect(written()).toBe("\x1b[2F\x1b[Jshop/web  stable  web:v1\n");
});

test("a revert is shown until the next release begins", () => {
  const revert = { result: "reverted", revision: "1234567890" };
  expect(workloadDetails(status({ revert }))).toEqual(["Reverted in 1234567."]);
  expect(workloadDetails({ ...releasing(), revert })).toEqual(["web:v2 is at stage 1 of 2."]);
});

test("a small terminal keeps the releases, and no line wraps or scrolls", () => {
  const { view, written } = screen({ isTTY: true, columns: 30, rows: 6 });
  const resting = Array.from({ length: 50 }, (_, index) => status({ workload: `a/Deployment/w${index}` }));
  view.show({ workloads: [...resting, releasing()] }, second(0));
  const lines = written().trimEnd().split("\n");
  expect([lines.length, lines[0], lines[4]]).toEqual([5, "shop/web  progressing  ░░░░░…", "and 48 more lines"]);
});

test.each([
  ["a pipe", {}, {}],
  ["a terminal in CI", { isTTY: true }, { CI: "true" }],
])("%s gets one plain line for each change", (_, terminal, env) => {
  const { view, written } = screen(terminal, env);
  const sync = syncEntry(1).status;
  const revert = { result: "proposed", branch: "side", reason: "protected", url: "https://forge.example/1" } as const;
  const steps = [releasing(), releasing({ failedChecks: 1 }), quarantined({ revert })];
  for (const [index, step] of steps.entries()) view.show({ sync, workloads: [step] }, second(index * 9));
  expect(written()).toBe(
    "1111111 is synced: 3 objects, healthy\nshop/web: progressing: web:v2 is at stage 1 of 2.\n" +
      "shop/web: quarantined: The branch holds web:v2, but web:v1 is running. The revert is waiting to be merged at https://forge.example/1\n",
  );
});

test("polling continues through an outage, and warns once", async () => {
  const answers = [false, new Error("down"), new Error("down"), true];
  const warnings = [];
  const attempt = async () => {
    const answer = answers.shift();
    return answer instanceof Error ? Promise.reject(answer) : answer;
  };
  await keepPolling(
    { poll: "1ms", attempt, redraw() {}, warn: (text) => warnings.push(text) },
    new AbortController().signal,
  );
  expect([answers, warnings]).toEqual([[], ["down"]]);
});
