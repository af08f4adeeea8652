import { z } from "zod";

export const MAX_UPLOAD_BYTES = 128 * 1024;

const NAME = "[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?";

/** Line breaks are removed because the `base64` command wraps its output by default. */
const file = z
  .string()
  .transform((text) => text.replace(/\r?\n/g, ""))
  .pipe(z.base64("must be base64").min(1))
  .transform((text) => Buffer.from(text, "base64"))
  .refine((bytes) => bytes.length <= MAX_UPLOAD_BYTES, `must be at most ${MAX_UPLOAD_BYTES / 1024} KiB`);

/**
 * The user that the caller says it acts for. It is unverified, so it is logged beside the token's name and never
 * instead of it.
 */
export const userName = z
  .string()
  .regex(/^[^\p{C}<>]{1,100}$/u, "must be 1 to 100 printable characters, without < or >");

export const deployRequest = z.strictObject({
  project_id: z
    .string()
    .regex(new RegExp(`^(${NAME}/([A-Za-z]{1,30}/)?)?${NAME}$`), "must be name, namespace/name or namespace/Kind/name")
    .describe("The workload."),
  image_tag: z
    .string()
    .regex(/^\w[\w.-]{0,127}$/, "must be only a tag, such as v1.2.3")
    .describe("The image's new tag."),
  commit_sha: z
    .string()
    .regex(/^[0-9a-fA-F]{4,64}$/, "must be a commit SHA")
    .describe("The commit that the image was built from."),
  user_id: z.union([userName, z.int()]).optional().describe("The user who requested the deploy."),
  strategy: z
    .enum(["auto", "rollout", "canary"])
    .default("auto")
    .describe("canary forces stages; rollout skips them where the policy allows."),
  container: z
    .string()
    .regex(/^[a-z0-9-]{1,63}$/, "must be a container's name")
    .optional()
    .describe("The container to update, if the pod has several."),
  files: z
    .strictObject({ deployment: file.optional(), service: file.optional(), secret: file.optional() })
    .optional()
    .describe("The workload's manifests, each in base64. The secret must be encrypted with SOPS."),
});

export type DeployRequest = z.output<typeof deployRequest>;
export type UploadPart = keyof NonNullable<DeployRequest["files"]>;
