import { randomInt } from "node:crypto";
import { once } from "node:events";
import { type AddressInfo, createServer, type Server } from "node:net";

const CLAIM_PORT = 10_999;

/** A /16 of loopback that no other cluster on this machine has, so fixed ports within it never clash. */
export interface Network {
  /** For the control plane and Prometheus. */
  host: string;
  serviceRange: string;
  nextPodAddress(): string;
  release(): void;
}

/** The claim is a listening socket, which the kernel gives to one process and takes back when it dies. */
export async function claimNetwork(): Promise<Network> {
  const prefix = `127.${randomInt(100, 250)}`;
  const claim = createServer((socket) => socket.destroy()).unref();
  try {
    await listen(claim, `${prefix}.0.1`, CLAIM_PORT);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "EADDRINUSE") return claimNetwork();
    throw new Error("The test cluster needs all of 127.0.0.0/8 on loopback, as Linux has it.", { cause: error });
  }
  let pods = 0;
  return {
    host: `${prefix}.0.1`,
    serviceRange: `${prefix}.128.0/17`,
    nextPodAddress: () => `${prefix}.${1 + (Math.floor(pods / 250) % 127)}.${1 + (pods++ % 250)}`,
    release: () => claim.close(),
  };
}

/** Resolves with the port. */
export async function listen(server: Server, host: string, port: number): Promise<number> {
  await once(server.listen(port, host), "listening");
  return (server.address() as AddressInfo).port;
}
