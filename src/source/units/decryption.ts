// Reads the age keys of an Include's `decryption`. They come from the cluster, and are never written anywhere.
import type { Finding } from "../../base/problem.ts";
import { placeOf } from "../../yaml/file.ts";
import { readConfig } from "../renderers/config.ts";
import type { RenderPass } from "../renderers/port.ts";
import { ageKeysIn } from "../sops/format.ts";
import type { Include } from "./include.ts";

/** With no key, only the folder's encrypted files are errors, since it may have none. */
export async function loadAgeKeys(
  { spec, namespace, document }: Include,
  { cluster, signal, ageKeyFile, useSops }: RenderPass,
): Promise<{ ageKeys?: string[]; findings: Finding[] }> {
  const name = spec.decryption?.secretRef.name;
  if (name === undefined) return { findings: [] };
  // The commit's copy of the Secret, if it has one, is encrypted with the same key.
  const secret = await readConfig(
    { kind: "Secret", namespace, name },
    { cluster, signal, findConfig: () => undefined },
  );
  const ageKeys = secret.state === "found" ? ageKeysIn(Object.values(secret.data).join("\n")) : [];
  if (ageKeys.length > 0) return { ageKeys, findings: [] };
  if (ageKeyFile || useSops) return { findings: [] };
  const [what, at] = [`the Secret ${namespace}/${name}`, placeOf(document, ["spec", "decryption"])];
  if (secret.state === "unknown") {
    const message = `belay run and belay plan take age keys from ${what}. Other kinds of key need --sops`;
    return { findings: [{ severity: "notice", message }] };
  }
  const message = `${what} ${secret.state === "missing" ? secret.reason : "holds no age key"}, so it decrypts nothing`;
  const remedy = "Put an age key in it, or give Belay --age-key-file. For PGP, Vault or a cloud's KMS, give --sops.";
  return { findings: [{ severity: "warning", message, remedy, at }] };
}
