const STALL_MS = 1000;
let tickMs = Date.now();
let stalledMs = 0;

setInterval(() => {
  if (Date.now() - tickMs > STALL_MS) stalledMs = Date.now();
  tickMs = Date.now();
}, 50).unref();

/**
 * Whether this process has just stood still. The kubelet and the proxy both live in it, so after a stall they learn at
 * once of changes that were seconds apart, and a drain that did happen would look as if it had not.
 */
export function justStalled(): boolean {
  return Date.now() - tickMs > STALL_MS || Date.now() - stalledMs < STALL_MS;
}
