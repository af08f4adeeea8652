import { type Clock, sleep } from "../base/clock.ts";
import { Problem } from "../base/problem.ts";
import { shortRevision } from "../base/text.ts";
import type { ReleaseOutcome } from "../release/model/report.ts";
import { isReady } from "../sandbox/controllers/pods.ts";
import { type DemoEnvironment, REQUESTS_PER_SECOND } from "./environment.ts";
import { type DemoRepository, SPEED_UP } from "./repository.ts";

export interface DemoOutput {
  heading(text: string): void;
  line(text: string): void;
  /** The releases are over, and what follows is about their result. */
  hideProgress(): void;
}

export interface DemoContext extends DemoEnvironment {
  workshop: DemoRepository;
  clock: Clock;
  say: DemoOutput;
  signal: AbortSignal;
}

const WEB = "apps/web.yaml";
const STEP_TIMEOUT_MS = 10 * 60_000;
/** For stable to have a past that the canary can be compared with. */
const WARM_UP_MS = 2000;

/** Ships one good release and one bad one, and shows what git then holds. */
export async function runDemoScript(setting: DemoContext): Promise<void> {
  const { workshop, sandbox, controller, clock, say, signal } = setting;
  say.heading("1. Belay syncs a shop of three services from a git repository");
  say.line(
    `The cluster is simulated, with ${REQUESTS_PER_SECOND} requests a second. Policies run ${SPEED_UP} times faster.`,
  );
  await until(setting, () => controller.leading()?.sync() !== undefined && sandbox.pods().length > 0);
  await until(setting, () => sandbox.pods().every(isReady));
  await sleep(clock, WARM_UP_MS, signal);

  say.heading("2. A good push is released in stages");
  await workshop.edit(WEB, (text) => text.replace("podinfo:6.9.0", "podinfo:6.9.1"));
  await pushAndAwaitRelease(setting, "Update web to 6.9.1", "promoted");

  say.heading("3. A push that serves errors is rolled back, and reverted in git");
  await workshop.edit(WEB, (text) =>
    text
      .replace("podinfo:6.9.1", "podinfo:6.9.2")
      .replace("- --random-error=false", "- --random-error=true")
      .replace("replicas: 4", "replicas: 5"),
  );
  await pushAndAwaitRelease(setting, "Update web to 6.9.2, and add a fifth pod", "rolled-back");

  say.hideProgress();
  await showGit(setting);
  const { dropped = 0, ...answered } = sandbox.traffic.served("shop/web");
  const count = (requests: number): string => requests.toLocaleString("en");
  const versions = Object.entries(answered).map(([image, requests]) => `${count(requests)} by ${image.split(":")[1]}`);
  say.heading(`Requests to web: ${versions.join(", ")}. Dropped: ${count(dropped)}.`);
}

async function pushAndAwaitRelease(
  setting: DemoContext,
  message: string,
  expected: ReleaseOutcome["result"],
): Promise<void> {
  const { workshop, controller, say } = setting;
  const revision = await workshop.push(message);
  say.line(`$ git push    # ${shortRevision(revision)} ${message}`);
  controller.pollNow();
  const outcome = (): ReleaseOutcome | undefined =>
    controller
      .leading()
      ?.statuses()
      .find(({ last }) => last?.revision === revision)?.last;
  await until(setting, () => outcome() !== undefined && controller.leading()?.idle() === true);
  const { result, reason = "" } = outcome() ?? {};
  if (result !== expected) throw new Problem(`"${message}" should have ended as ${expected}, not ${result}. ${reason}`);
  if (reason) say.line(reason);
}

async function showGit({ workshop, controller, say }: DemoContext): Promise<void> {
  const show = async (...args: string[]): Promise<void> => {
    say.line(`$ git ${args.join(" ")}`);
    for (const line of (await workshop.git(...args)).trimEnd().split("\n")) say.line(line);
  };
  await workshop.git("pull", "--ff-only");
  say.heading("4. The status branch is the release log");
  await show("log", "--oneline", `origin/${controller.settings.statusBranch}`);
  say.heading("5. The watched branch says what runs. The revert kept the fifth pod");
  await show("log", "--oneline", "main");
  say.line("");
  await show("show", "--unified=0", "--oneline");
}

async function until({ clock, signal }: DemoContext, condition: () => boolean): Promise<void> {
  const endMs = clock.now() + STEP_TIMEOUT_MS;
  while (!condition()) {
    if (clock.now() > endMs) throw new Problem("the demo is stuck", { remedy: "Run it again with --verbose." });
    await sleep(clock, 100, signal);
  }
}
