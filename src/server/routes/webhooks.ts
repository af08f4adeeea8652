import { z } from "zod";
import { Problem } from "../../base/problem.ts";
import { parseVerdicts } from "../../hooks/pod-verdicts.ts";
import type { PodVerdict } from "../../hooks/port.ts";
import { verifyPush } from "../../notify/push-webhook.ts";
import { HttpError } from "../http-error.ts";
import type { ApiCall, ApiRoute, AppContext } from "../route.ts";
import { acceptedReply } from "../schemas.ts";

/**
 * The payload for a push of many commits is large. If a payload exceeds this, the next regular poll still finds the
 * push.
 */
const MAX_PUSH_BYTES = 5 * 2 ** 20;
const MAX_CALLBACK_BYTES = 256 * 1024;

function handlePush({ auth, controller }: AppContext, { request, reply }: ApiCall): z.output<typeof acceptedReply> {
  const secret = auth.webhookSecret();
  if (!secret) throw new HttpError(404, "push webhooks are not configured", "Start Belay with --webhook-secret-file.");
  const body = Buffer.isBuffer(request.body) ? request.body : Buffer.alloc(0);
  const kind = verifyPush({ headers: request.headers, body }, secret);
  if (kind === "unverified")
    throw new HttpError(401, "the signature is missing or wrong", "Give the forge the same secret.");
  // The payload is not trusted. Belay polls git to learn what changed.
  if (kind === "push") controller.pollNow();
  reply.code(202);
  return { accepted: kind === "push" };
}

function verdictsIn(body: unknown, pods: string[]): PodVerdict[] {
  try {
    return parseVerdicts(body, pods);
  } catch (error) {
    throw error instanceof Problem ? new HttpError(400, error.message, error.remedy) : error;
  }
}

async function handleCallback({ request, params, leading }: ApiCall): Promise<z.output<typeof acceptedReply>> {
  // Validates the body first, so that an invalid body never reaches the release.
  verdictsIn(request.body, []);
  if (await leading.submitVerdicts(params.token ?? "", (pods) => verdictsIn(request.body, pods)))
    return { accepted: true };
  throw new HttpError(404, "this callback URL is unknown or has already been used");
}

export function webhookRoutes(context: AppContext): ApiRoute[] {
  return [
    {
      method: "POST",
      path: "/api/webhook/push",
      id: "notePush",
      summary: "A forge's push webhook, signed with the webhook secret. It makes Belay poll at once.",
      needs: "own",
      raw: true,
      maxBodyBytes: MAX_PUSH_BYTES,
      replies: { 202: acceptedReply },
      handle: (call) => handlePush(context, call),
    },
    {
      method: "POST",
      path: "/api/callbacks/:token",
      id: "answerCallback",
      summary: "The asynchronous result of a verify-pods hook. The token in the URL is the credential.",
      needs: "own",
      body: z
        .looseObject({})
        .describe("A verdict of pass or fail for all the pods, or pods with a name and verdict each."),
      maxBodyBytes: MAX_CALLBACK_BYTES,
      replies: { 200: acceptedReply },
      handle: handleCallback,
    },
  ];
}
