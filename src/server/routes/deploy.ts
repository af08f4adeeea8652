import { deploy } from "../deploy/deploy.ts";
import { deployRequest, MAX_UPLOAD_BYTES } from "../deploy/request.ts";
import type { DeployReply } from "../replies.ts";
import { type ApiCall, type ApiRoute, type AppContext, parseInput } from "../route.ts";
import { deployReply } from "../schemas.ts";
import { commitUrl } from "../views.ts";

/**
 * The base URL that the caller used. `--public-url` is not always right, because it may be reachable only inside the
 * cluster.
 */
function baseUrl({ host, headers }: ApiCall["request"], publicUrl: string | undefined): string {
  if (publicUrl && new URL(publicUrl).host === host) return publicUrl;
  return `${headers["x-forwarded-proto"] === "https" ? "https" : "http"}://${host}`;
}

export function deployRoutes(context: AppContext): ApiRoute[] {
  const { controller, clock, log, publicUrl } = context;
  // Deploys run one at a time. Concurrent deploys would race to push, and each loser would render the repository again.
  let previousDeploy: Promise<unknown> = Promise.resolve();

  const handle = async ({ request, reply, caller, leading, signal }: ApiCall): Promise<DeployReply> => {
    const body = parseInput(deployRequest, request.body);
    const deploying = previousDeploy.then(() =>
      deploy(body, { caller, leading, settings: controller.settings, clock, signal }),
    );
    previousDeploy = deploying.catch(() => undefined);
    const done = await deploying;
    log.info(
      { ...done, by: caller.name },
      `${done.created ? "committed" : "already had"} ${done.image} for ${done.workload}`,
    );
    controller.pollNow();
    const url = `${baseUrl(request, publicUrl)}/api/commits/${done.commit}`;
    reply.code(done.created ? 202 : 200).header("location", url);
    return { ...done, url, commitUrl: commitUrl(context, done.commit) };
  };

  return [
    {
      method: "POST",
      path: "/api/webhook/deploy",
      id: "deploy",
      summary:
        "Commits a new image tag, or a workload's files, to the watched branch. Returns 202, or 200 for a repeated request.",
      needs: ["deploy"],
      body: deployRequest,
      maxBodyBytes: 5 * MAX_UPLOAD_BYTES,
      replies: { 200: deployReply, 202: deployReply },
      handle,
    },
  ];
}
