// The parts from which each forge checks the signature of a webhook.
import { createHmac, timingSafeEqual } from "node:crypto";

export function hmac(key: string | Buffer, ...parts: (string | Buffer)[]): Buffer {
  return parts.reduce((hash, part) => hash.update(part), createHmac("sha256", key)).digest();
}

/** The time taken reveals neither where the strings differ nor their lengths. */
export function constantTimeEquals(given: unknown, expected: string): boolean {
  return typeof given === "string" && timingSafeEqual(hmac("", given), hmac("", expected));
}

/** Whether a header's value is `prefix` followed by the HMAC-SHA256 of `signed` in hex. */
export function isHexSignature(given: unknown, secret: string, signed: string | Buffer, prefix = ""): boolean {
  return constantTimeEquals(given, prefix + hmac(secret, signed).toString("hex"));
}
