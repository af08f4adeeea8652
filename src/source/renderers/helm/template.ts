// Runs `helm template` on a copy of only the chart's files.
import { Problem } from "../../../base/problem.ts";
import type { Capabilities } from "../../../cluster/capabilities.ts";
import { toJson } from "../../../yaml/print.ts";
import type { RenderContext } from "../port.ts";
import { redactHelmStderr } from "../stderr.ts";
import { type ProgramResult, withWorkspace } from "../workspace.ts";
import type { ChartQuestions } from "./api-server.ts";
import type { ChartFiles } from "./chart/archive.ts";
import { helperTemplates } from "./chart/functions.ts";
import { type ChartTraits, type PreparedChart, withoutTemplates } from "./chart/prepare.ts";
import { type ChartObjects, parseOutput, withUpgradeHooks } from "./output.ts";
import type { OutputCache } from "./output-cache.ts";
import { garbageCollectorEnv } from "./processes.ts";
import { hasStoppedAsPlanned, normalizeRawOutput, STOP_TEMPLATES } from "./raw-output.ts";
import { type HelmRelease, namespaceOf, placeInSpec, releaseNameOf } from "./release.ts";
import type { ChartValues } from "./values.ts";

export interface TemplateRequest {
  release: HelmRelease;
  chart: PreparedChart;
  values: ChartValues;
  /** Of the chart and its values together. */
  traits: ChartTraits;
  /** Undefined for Helm's own default. */
  version: Capabilities["version"] | undefined;
  /** For `.Capabilities.APIVersions`. Empty if the chart has no use for them. */
  entries: readonly string[];
  /** Only for a command that has no cluster. */
  cache?: OutputCache;
}

export interface RunOptions {
  /** Renders with a dummy in place of each secret value. */
  hidesSecrets?: boolean;
  placeholderSet?: 1 | 2;
  /** Without this, `lookup` finds nothing, and every generated value is a placeholder. */
  questions?: ChartQuestions & {
    secrets(): string[];
    /** Makes the calls of the next run get the results of the same calls in this one. */
    rewind(): void;
  };
  isUpgrade?: boolean;
}

/** An attempt may give an output whose end is cut, by chance. See raw-output.ts. */
const MAX_ATTEMPTS = 100;

const NO_ANSWERS: ChartQuestions = { lookup: async () => [], call: () => ({ placeholder: true }), result: () => {} };

interface HelmInvocation {
  files: ChartFiles;
  args: string[];
  input: string;
  env?: NodeJS.ProcessEnv;
}

const withCrds = (args: string[], isWanted: boolean): string[] => (isWanted ? ["--include-crds", ...args] : args);

function runHelm({ files, args, input, env }: HelmInvocation, context: RenderContext): Promise<ProgramResult> {
  const inFolder = new Map([...files].map(([path, bytes]) => [`chart/${path}`, bytes]));
  const invocation = { program: "helm", args: ["template", ...args], input, env: { ...garbageCollectorEnv(), ...env } };
  return withWorkspace(inFolder, context, ({ run }) => run(invocation));
}

function unlessRejected(rendering: Promise<ChartObjects>): Promise<ChartObjects | undefined> {
  return rendering.catch((error: unknown) => {
    if (error instanceof Problem && error.exitCode === 1) return undefined;
    throw error;
  });
}

/** Renders one release, as often as is needed. */
export class ChartTemplate {
  readonly request: TemplateRequest;
  readonly #context: RenderContext;
  /** The objects of the chart's crds folders, which the first run finds. */
  crds: unknown[] | undefined;

  constructor(request: TemplateRequest, context: RenderContext) {
    this.request = request;
    this.#context = context;
  }

  /** The objects are always those of an install, so that they do not change by themselves afterwards. */
  async run(options: RunOptions = {}): Promise<ChartObjects> {
    const { release, traits } = this.request;
    const objects = await this.#runOnce(options);
    if (!traits.hasConditionalHooks || release.spec.hooks !== "run") return objects;
    // Some charts refuse an upgrade while the password that they look up does not exist.
    const upgrade = await unlessRejected(this.#runOnce({ ...options, isUpgrade: true }));
    return upgrade ? withUpgradeHooks(objects, upgrade) : objects;
  }

  /** For a render that only serves as a comparison, and may fail where the real one does not. */
  tryRun(options: RunOptions): Promise<ChartObjects | undefined> {
    return unlessRejected(this.run(options));
  }

  async #runOnce(options: RunOptions): Promise<ChartObjects> {
    const { release, chart, values, traits, version, entries } = this.request;
    const files = new Map(chart.files);
    const helpers = chart.isRewritten
      ? helperTemplates(!!this.#context.cluster, options.placeholderSet ?? 1, traits.textActions)
      : "";
    if (helpers) files.set("templates/_belay.tpl", Buffer.from(helpers));
    const input = toJson(options.hidesSecrets ? values.withDummySecrets : values.values);
    const invocation = { files, input, args: this.#arguments(options) };
    const needsCrds = release.spec.includeCrds && chart.hasCrds && !this.crds;

    // Without a server, Helm adds every API version that it has heard of to those that it is given.
    if (!this.#context.cluster || !version || entries.length === 0) {
      const output = await this.#runAlone({ ...invocation, args: withCrds(invocation.args, needsCrds) }, helpers);
      const { crds, objects } = parseOutput(output, release);
      this.crds ??= crds;
      return objects;
    }
    const { objects } = parseOutput(await this.#runWithServer(invocation, version, options), release);
    if (needsCrds) {
      const onlyCrds = { input, files: await withoutTemplates(chart.files), args: withCrds(invocation.args, true) };
      this.crds = parseOutput(await this.#runAlone(onlyCrds, ""), release).crds;
    }
    return objects;
  }

  #arguments({ hidesSecrets, isUpgrade }: RunOptions): string[] {
    const { release, values, version, entries } = this.request;
    const validates = release.spec.validateValues && values.isComplete && !hidesSecrets;
    return [
      `--namespace=${namespaceOf(release)}`,
      // Values go on standard input, so that secret ones never reach the disk.
      "--values=-",
      ...values.integers.map((assignment) => `--set=${assignment}`),
      ...(validates ? [] : ["--skip-schema-validation"]),
      ...(isUpgrade ? ["--is-upgrade"] : []),
      ...(version ? [`--kube-version=${version.gitVersion}`] : []),
      ...entries.map((entry) => `--api-versions=${entry}`),
      "--",
      releaseNameOf(release),
      "./chart",
    ];
  }

  async #runAlone(invocation: HelmInvocation, helpers: string): Promise<Buffer> {
    const { chart, values, traits } = this.request;
    // Output that is checked for being repeatable must come from Helm each time.
    const cache = values.secrets.length === 0 && traits.textActions.size === 0 ? this.request.cache : undefined;
    const inputs = cache ? JSON.stringify([chart.contentHash, invocation.args, invocation.input, helpers]) : "";
    const cached = cache?.read(inputs);
    if (cached) return cached;
    const result = await runHelm(invocation, this.#context);
    if ("stderr" in result) throw this.#failure(result.stderr, []);
    await cache?.write(inputs, result.output);
    return result.output;
  }

  async #runWithServer(
    invocation: HelmInvocation,
    version: Capabilities["version"],
    { questions }: RunOptions,
  ): Promise<Buffer> {
    const { withApiServer } = await import("./api-server.ts");
    const served = { version, entries: this.request.entries, questions: questions ?? NO_ANSWERS };
    const files = new Map([...invocation.files, ...STOP_TEMPLATES]);
    const args = ["--dry-run=server", "--debug", ...invocation.args];
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      questions?.rewind();
      const result = await withApiServer(served, (url) => {
        const env = { HELM_KUBEAPISERVER: url, HELM_QPS: "10000", HELM_BURST_LIMIT: "10000" };
        return runHelm({ ...invocation, files, args, env }, this.#context);
      });
      if ("output" in result) throw this.#failure("the chart's .helmignore hides the templates that Belay adds", []);
      if (!hasStoppedAsPlanned(result.stderr, result.stdout))
        throw this.#failure(result.stderr, questions?.secrets() ?? []);
      const output = normalizeRawOutput(result.stdout);
      if (output) return output;
    }
    throw new Problem("helm gave no whole output", { at: this.request.release.document.at, exitCode: 2 });
  }

  #failure(stderr: string, moreSecrets: readonly string[]): Problem {
    const { release, values, traits } = this.request;
    // The URL of a failed request to api-server.ts may hold a call's arguments or its result.
    const text = stderr.replace(/http:\/\/127\.0\.0\.1:\d+\/[0-9a-f]{32}\/[^\s"]*/g, "...");
    const lacksCluster = traits.looksUp && !this.#context.cluster;
    return new Problem(`helm failed: ${redactHelmStderr(text, [...values.secrets, ...moreSecrets])}`, {
      at: placeInSpec(release, "chart"),
      remedy: `Run helm template to see more.${lacksCluster ? " This command has no cluster, so lookup finds nothing." : ""}`,
    });
  }
}
