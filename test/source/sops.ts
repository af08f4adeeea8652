import { createCipheriv, createHash, randomBytes } from "node:crypto";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { armor, Encrypter, generateX25519Identity, identityToRecipient } from "age-encryption";
import { onTestFinished } from "vitest";
import { mapScalars } from "../../src/base/value.ts";
import { toYaml } from "../../src/yaml/print.ts";

const LAST_MODIFIED = "2030-01-02T03:04:05Z";

/** A new age key in a file, and what `sops --encrypt` would write for it. */
export async function testSops() {
  const folder = mkdtempSync(join(tmpdir(), "belay-age-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const identity = await generateX25519Identity();
  const ageKeyFile = join(folder, "keys.txt");
  writeFileSync(ageKeyFile, `# a test key\n${identity}\n`);
  const recipient = await identityToRecipient(identity);

  async function encryptAll(documents: object[], encrypts: RegExp) {
    const dataKey = randomBytes(32);
    const mac = createHash("sha512");
    const encrypt = (text: string, type: string, context: string) => {
      const iv = randomBytes(32);
      const cipher = createCipheriv("aes-256-gcm", dataKey, iv).setAAD(Buffer.from(context));
      const data = Buffer.concat([cipher.update(text), cipher.final()]).toString("base64");
      return `ENC[AES256_GCM,data:${data},iv:${iv.toString("base64")},tag:${cipher.getAuthTag().toString("base64")},type:${type}]`;
    };
    const sealed = documents.map((document) =>
      mapScalars(document, (value, path) => {
        const keys = path.filter((step) => typeof step === "string");
        const text = typeof value === "boolean" ? (value ? "True" : "False") : String(value);
        mac.update(text);
        const type = { string: "str", number: "int", boolean: "bool" }[typeof value as string] as string;
        return keys.some((key) => encrypts.test(key)) ? encrypt(text, type, `${keys.join(":")}:`) : value;
      }),
    ) as object[];
    const encrypter = new Encrypter();
    encrypter.addRecipient(recipient);
    const enc = armor.encode(await encrypter.encrypt(dataKey));
    return { sealed, enc, mac: encrypt(mac.digest("hex").toUpperCase(), "str", LAST_MODIFIED) };
  }

  return {
    ageKeyFile,
    async yaml(documents: object | object[], encrypts = /^(data|stringData)$/) {
      const { sealed, enc, mac } = await encryptAll([documents].flat(), encrypts);
      const sops = { age: [{ recipient, enc }], lastmodified: LAST_MODIFIED, mac, version: "3.9.0" };
      return sealed.map((document) => toYaml({ ...document, sops })).join("---\n");
    },
    async env(variables: Record<string, string>) {
      const { sealed, enc, mac } = await encryptAll([variables], /./);
      const metadata = {
        sops_age__list_0__map_enc: enc.replaceAll("\n", "\\n"),
        sops_lastmodified: LAST_MODIFIED,
        sops_mac: mac,
      };
      return Object.entries({ ...sealed[0], ...metadata })
        .map(([key, value]) => `${key}=${value}\n`)
        .join("");
    },
  };
}

export function secret(name: string, stringData: object) {
  return { apiVersion: "v1", kind: "Secret", metadata: { name }, stringData };
}
