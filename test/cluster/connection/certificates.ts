// Issues X.509 certificates for tests, so that they need neither openssl nor keys in the repository.
import { generateKeyPairSync, randomBytes, sign } from "node:crypto";

export interface Identity {
  name: string;
  cert: string;
  key: string;
}

function der(tag: number, ...parts: Buffer[]): Buffer {
  const body = Buffer.concat(parts);
  const { length } = body;
  const size = length < 128 ? [length] : length < 256 ? [0x81, length] : [0x82, length >> 8, length & 0xff];
  return Buffer.concat([Buffer.from([tag, ...size]), body]);
}

const hex = (text: string) => Buffer.from(text, "hex");
const sequence = (...parts: Buffer[]) => der(0x30, ...parts);
const oid = (encoded: string) => der(0x06, hex(encoded));
const commonName = (name: string) => sequence(der(0x31, sequence(oid("550403"), der(0x0c, Buffer.from(name)))));
const time = (ms: number) => der(0x17, Buffer.from(`${new Date(ms).toISOString().replace(/\D/g, "").slice(2, 14)}Z`));

const ECDSA_WITH_SHA256 = sequence(oid("2a8648ce3d040302"));
const IS_CA = sequence(oid("551d13"), der(0x04, sequence(der(0x01, hex("ff")))));
const ADDRESSES = { "127.0.0.1": "7f000001", "::1": "1".padStart(32, "0") };

/** A certificate authority, unless `hosts` is given. It is self-signed, unless `issuer` is given. */
export function issue(name: string, { issuer, hosts }: { issuer?: Identity; hosts?: string[] } = {}): Identity {
  const { publicKey, privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const altNames = hosts?.map((host) =>
    ADDRESSES[host] ? der(0x87, hex(ADDRESSES[host])) : der(0x82, Buffer.from(host)),
  );
  const body = sequence(
    der(0xa0, der(0x02, hex("02"))),
    der(0x02, hex("01"), randomBytes(8)),
    ECDSA_WITH_SHA256,
    commonName(issuer?.name ?? name),
    sequence(time(Date.now() - 3_600_000), time(Date.now() + 86_400_000)),
    commonName(name),
    publicKey.export({ type: "spki", format: "der" }),
    der(0xa3, sequence(altNames ? sequence(oid("551d11"), der(0x04, sequence(...altNames))) : IS_CA)),
  );
  const signature = der(0x03, hex("00"), sign("sha256", body, issuer?.key ?? privateKey));
  const lines = sequence(body, ECDSA_WITH_SHA256, signature)
    .toString("base64")
    .match(/.{1,64}/g);
  const cert = ["-----BEGIN CERTIFICATE-----", ...lines, "-----END CERTIFICATE-----", ""].join("\n");
  return { name, cert, key: String(privateKey.export({ type: "pkcs8", format: "pem" })) };
}
