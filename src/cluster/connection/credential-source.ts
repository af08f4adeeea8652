import type { OutgoingHttpHeaders } from "node:http";

/** What a connection needs in order to trust the API server and to log in. Certificates and keys are PEM. */
export interface LoadedCredentials {
  headers: OutgoingHttpHeaders;
  ca?: string;
  cert?: string;
  key?: string;
  expiresAtMs?: number;
}

export interface CredentialSource {
  /** Called about once a minute, so that rotated files take effect, and when the credentials expire or are rejected. */
  load(): Promise<LoadedCredentials>;
  /** Called after the API server has rejected the credentials, so that `load` does not return a cached copy. */
  invalidate?(): void;
}
