// The API server answers 500 or 429 to an outage, and also to faults of one object or one kind. Only the message
// distinguishes them.

/** A webhook that failed or could not be called, or the watch cache of a kind whose objects cannot be read. */
const KIND_UNAVAILABLE =
  /failed calling webhook|admission webhook ".*?" denied|conversion webhook for|storage is \(re\)initializing/;

const MALFORMED = new RegExp(
  [
    // Server-side apply found an unknown field, a value of the wrong type, or a list key that occurs twice.
    "^failed to create typed (patch|live|new) object",
    "^failed to create manager for existing fields",
    // A value cannot be parsed, such as a quantity or base64.
    "^failed to convert (new|merged|to unversioned)",
    // The object is too large for etcd.
    "etcdserver: request is too large",
    "trying to send message larger than max",
  ].join("|"),
);

/** Whether the cause is a webhook or cache that serves only some kinds, so that other requests can succeed. */
export function meansKindUnavailable(status: number, message: string): boolean {
  return (status === 429 || status >= 500) && KIND_UNAVAILABLE.test(message);
}

/** Whether the cause is the object that was sent, so that sending it again would fail in the same way. */
export function meansMalformedObject(status: number, message: string): boolean {
  return status === 500 && MALFORMED.test(message) && !KIND_UNAVAILABLE.test(message);
}
