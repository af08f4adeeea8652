import { GoogleAuth, JWT } from "google-auth-library";
import { z } from "zod";
import { Problem } from "../../base/problem.ts";
import { type ProviderConnection, secretValue } from "./adapter.ts";

export interface GoogleSpec {
  address: string;
  project?: string;
}

const SCOPES = ["https://www.googleapis.com/auth/monitoring.read"];

/** Only service account keys are accepted. Other kinds of key file can name URLs to call and programs to run. */
const keyFile = z.object({
  type: z.literal("service_account"),
  client_email: z.string(),
  private_key: z.string(),
  private_key_id: z.string().optional(),
});

/** Returns `projects/<id>`, escaped for use in a URL path. */
export function projectPath({ spec, secret }: ProviderConnection<GoogleSpec>): string {
  return `projects/${encodeURIComponent(spec.project ?? secretValue(secret, "project").replace(/^projects\//, ""))}`;
}

/** Signs a token with the Secret's `serviceAccountKey`, or else uses the pod's own identity. */
export async function googleHeaders({
  spec,
  secret,
  once,
}: ProviderConnection<GoogleSpec>): Promise<Record<string, string>> {
  const key = secret.serviceAccountKey;
  const client = once(() => (key === undefined ? new GoogleAuth({ scopes: SCOPES }) : signerOf(key)));
  return Object.fromEntries(await client.getRequestHeaders(spec.address));
}

function signerOf(text: string): JWT {
  let key: z.output<typeof keyFile>;
  try {
    key = keyFile.parse(JSON.parse(text));
  } catch {
    // The parser's own error is dropped, because it would quote the private key.
    throw new Problem("serviceAccountKey is not a service account's JSON key", { remedy: "Put the whole file there." });
  }
  const signer = new JWT({ email: key.client_email, key: key.private_key, keyId: key.private_key_id, scopes: SCOPES });
  signer.useJWTAccessWithScope = true;
  return signer;
}
