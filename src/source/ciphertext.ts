// Finds values that are still encrypted after rendering. An application would take such a value for the real one.
import type { Finding } from "../base/problem.ts";
import { type Fields, fieldsOf, formatPath, type ValuePath, valueAt } from "../base/value.ts";
import type { ParsedDocument } from "../yaml/file.ts";

const KEEP_ANNOTATION = "belay/keep-encrypted";

const SOPS_VALUE = /ENC\[AES256_GCM,data:[\w+/=]+(?:,|$)/;
/** How a file starts when another tool has encrypted all of it. */
const FILE_HEADERS = Object.entries({
  age: /^(?:age-encryption\.org\/v1\s|-----BEGIN AGE ENCRYPTED FILE-----)/,
  "Ansible Vault": /^\$ANSIBLE_VAULT;/,
  "git-crypt": /^.GITCRYPT./,
  PGP: /^-----BEGIN PGP MESSAGE-----/,
});

interface Ciphertext {
  path: ValuePath;
  tool: string;
}

/** The tool other than SOPS that has encrypted a text, if there is one. */
function otherEncryptionOf(text: unknown): string | undefined {
  return typeof text === "string" ? FILE_HEADERS.find(([, header]) => header.test(text))?.[0] : undefined;
}

/** This runs on every object, so it builds a path only for a match. */
function findSopsValue(value: unknown): ValuePath | undefined {
  if (typeof value === "string") return SOPS_VALUE.test(value) ? [] : undefined;
  if (typeof value !== "object" || value === null) return undefined;
  for (const key in value) {
    if (SOPS_VALUE.test(key)) return [];
    const path = findSopsValue((value as Fields)[key]);
    if (path) return [Array.isArray(value) ? Number(key) : key, ...path];
  }
  return undefined;
}

/** Looks at the files that a Secret or a ConfigMap holds, as its pods would see them. */
function findEncryptedFile(object: Fields): Ciphertext | undefined {
  if (object.kind !== "Secret" && object.kind !== "ConfigMap") return undefined;
  const base64Field = object.kind === "Secret" ? "data" : "binaryData";
  for (const field of ["data", "stringData", "binaryData"]) {
    for (const [key, value] of Object.entries(fieldsOf(object[field]))) {
      if (typeof value !== "string") continue;
      const text = field === base64Field ? Buffer.from(value, "base64").toString("latin1") : value;
      const tool = SOPS_VALUE.test(text) ? "SOPS" : otherEncryptionOf(text);
      if (tool) return { path: [field, key], tool };
    }
  }
  return undefined;
}

function findCiphertext(object: Fields): Ciphertext | undefined {
  const path = findSopsValue(object);
  return path ? { path, tool: "SOPS" } : findEncryptedFile(object);
}

const SOPS_REMEDY =
  "Belay decrypts only whole SOPS files, with their metadata: manifests, valuesFiles and a kustomization's inputs.";
const KEEP_REMEDY = `If the application decrypts it, add the annotation ${KEEP_ANNOTATION}: "true".`;

/** A finding for the first encrypted value in a document. A SopsSecret is decrypted by its operator, in the cluster. */
export function ciphertextFindings({ value, at }: ParsedDocument, severity: Finding["severity"]): Finding[] {
  const tool = otherEncryptionOf(value);
  if (tool) {
    const message = `the file is encrypted with ${tool}, which Belay cannot decrypt`;
    return [{ severity, message, remedy: "Encrypt it with SOPS, or list it in .belayignore.", at }];
  }
  const object = fieldsOf(value);
  if (object.kind === undefined || object.kind === "SopsSecret") return [];
  const found = findCiphertext(object);
  if (!found || valueAt(object, ["metadata", "annotations", KEEP_ANNOTATION]) === "true") return [];
  const place = [`${object.kind}/${valueAt(object, ["metadata", "name"])}`, formatPath(found.path)].join(" ").trim();
  const remedy = `${found.tool === "SOPS" ? SOPS_REMEDY : "Encrypt it with SOPS instead."} ${KEEP_REMEDY}`;
  return [{ severity, message: `${place} is still encrypted with ${found.tool}`, remedy, at }];
}
