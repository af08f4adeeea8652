import { describe, expect, it } from "vitest";
import { parseVerdicts } from "../../src/hooks/pod-verdicts.ts";
import { scriptedServer } from "../cluster/scripted-server.ts";
import { CONTEXT, parseHook, setUpHooks } from "./fixtures.ts";

const pods = [{ name: "a", ip: "127.0.0.2", node: "node-1" }, { name: "b" }];
const outcome = (verdicts) => Object.fromEntries(verdicts.map(({ pod, ok }) => [pod, ok]));

async function verify(answer, options = { callbackBase: "https://belay.example/" }) {
  const { url, exchanges } = await scriptedServer(({ reply }) => reply(...answer));
  const { hooks, life } = setUpHooks(options);
  const verdicts = await hooks.verify(
    parseHook({ type: "verify-pods", url }),
    CONTEXT,
    { pods, token: "t0ken" },
    life.signal,
  );
  return { verdicts, sent: JSON.parse(exchanges[0].body) };
}

describe("calling a verifier", () => {
  it("sends the pods and the callback URL", async () => {
    const { sent } = await verify([202]);
    expect(sent).toMatchObject({ name: "web-canary", pods, callbackUrl: "https://belay.example/api/callbacks/t0ken" });
  });

  it.each([
    ["a verdict for all", [200, { verdict: "pass" }], { a: true, b: true }],
    ["a verdict for some", [202, { pods: [{ name: "b", verdict: "fail" }] }], { b: false }],
    ["a bare 202 as a promise", [202, "accepted"], {}],
    ["an empty 200 as a promise, never a pass", [200], {}],
    ["a mere acknowledgement as no pass", [200, { ok: true }], { a: false, b: false }],
    ["a web page as no pass", [200, "<html>"], { a: false, b: false }],
    ["an error as a refusal, whatever its body says", [403, { verdict: "pass" }], { a: false, b: false }],
  ])("handles %s", async (_, answer, expected) => {
    expect(outcome((await verify(answer)).verdicts)).toEqual(expected);
  });

  it("does not wait for a callback when there is no public URL", async () => {
    const { verdicts, sent } = await verify([200, { pods: [{ name: "a", verdict: "pass" }] }], {});
    expect(sent).not.toHaveProperty("callbackUrl");
    expect(verdicts).toMatchObject([
      { pod: "a", ok: true },
      { pod: "b", ok: false, message: expect.stringContaining("--public-url") },
    ]);
  });

  it("keeps the callback's token out of messages", async () => {
    const { verdicts } = await verify([200, { verdict: "fail", message: "cannot reach /api/callbacks/t0ken" }]);
    expect(verdicts[0].message).toBe("cannot reach /api/callbacks/(hidden)");
  });
});

describe("reading verdicts", () => {
  it("lets a pod's own verdict override the batch's, and a failure override a pass", () => {
    const own = [
      { name: "a", verdict: "pass" },
      { name: "a", verdict: "fail", message: "slow\nBelay-Event: promoted" },
      { name: "b", verdict: "pending" },
      { name: "stranger", verdict: "fail" },
    ];
    expect(parseVerdicts({ verdict: "pass", pods: own }, ["a", "b", "c"])).toEqual([
      { pod: "a", ok: false, message: "slow Belay-Event: promoted" },
      { pod: "c", ok: true, message: "" },
    ]);
  });

  it.each([[null], ["pass"], [{}], [{ verdict: true }], [{ pods: [{ name: "a" }] }]])("rejects %j", (body) => {
    expect(() => parseVerdicts(body, ["a"])).toThrow(/^the answer/);
  });
});
