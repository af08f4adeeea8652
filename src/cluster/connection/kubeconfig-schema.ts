// The fields of a kubeconfig's cluster and user entries, as client-go's `clientcmd` package defines them.
import { z } from "zod";

/** kubectl treats null and the empty string like an absent field. */
function optional<Schema extends z.ZodType>(schema: Schema): z.ZodType<z.output<Schema> | undefined> {
  return z.preprocess((value) => (value === null || value === "" ? undefined : value), schema.optional());
}

const scalar = z.union([z.string(), z.number(), z.boolean()]).transform(String);
const text = optional(scalar);
/** kubectl reads YAML 1.1, in which `yes` and `on` are true. */
const flag = text.transform((value) => /^(true|yes|y|on)$/i.test(value ?? ""));

export const clusterSchema = z
  .object({
    server: text,
    "tls-server-name": text,
    "insecure-skip-tls-verify": flag,
    "certificate-authority": text,
    "certificate-authority-data": text,
    "proxy-url": text,
    "disable-compression": flag,
    extensions: optional(z.array(z.object({ name: text, extension: z.unknown() }).partial())),
  })
  .partial();

const execSchema = z
  .object({
    command: scalar,
    args: optional(z.array(text)),
    env: optional(z.array(z.object({ name: text, value: text }).partial())),
    apiVersion: text,
    installHint: text,
    provideClusterInfo: flag,
    interactiveMode: text,
  })
  .partial()
  .required({ command: true });

export const userSchema = z
  .object({
    "client-certificate": text,
    "client-certificate-data": text,
    "client-key": text,
    "client-key-data": text,
    token: text,
    tokenFile: text,
    username: text,
    password: text,
    as: text,
    "as-uid": text,
    "as-groups": optional(z.array(scalar)),
    "as-user-extra": optional(z.record(z.string(), optional(z.array(scalar)))),
    "auth-provider": optional(z.object({ name: text, config: optional(z.record(z.string(), z.unknown())) }).partial()),
    exec: optional(execSchema),
  })
  .partial();

export const contextSchema = z.object({ cluster: text, user: text }).partial();

export type KubeconfigCluster = z.output<typeof clusterSchema>;
export type KubeconfigUser = z.output<typeof userSchema>;
export type ExecConfig = z.output<typeof execSchema>;
