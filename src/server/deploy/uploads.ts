// Parses the files of a deploy request, and checks that each holds one object of the expected kind.
import type { KubeObject } from "../../base/object.ts";
import { fieldsOf, isFields } from "../../base/value.ts";
import { isCiphertext, isEncrypted } from "../../source/sops/format.ts";
import { parseFile } from "../../yaml/file.ts";
import { toYaml } from "../../yaml/print.ts";
import { HttpError } from "../http-error.ts";
import type { DeployRequest, UploadPart } from "./request.ts";

const KINDS: Record<UploadPart, { apiVersion: string; kind: string }> = {
  deployment: { apiVersion: "apps/v1", kind: "Deployment" },
  service: { apiVersion: "v1", kind: "Service" },
  secret: { apiVersion: "v1", kind: "Secret" },
};

export interface Upload {
  part: UploadPart;
  object: KubeObject;
  bytes: Buffer;
}

const uploadError = (part: UploadPart, message: string, remedy?: string): HttpError =>
  new HttpError(422, `files.${part} ${message}`, remedy);

/** Git history is permanent, so a Secret must have no plaintext in its values or its comments. */
function checkEncrypted(secret: KubeObject, text: string): void {
  const remedy = "Encrypt it with sops --encrypt --encrypted-regex '^(data|stringData)$', without comments.";
  const values = [secret.data, secret.stringData].flatMap((map) => (isFields(map) ? Object.values(map) : (map ?? [])));
  if (!isEncrypted(secret) || values.some((value) => value !== "" && !isCiphertext(value))) {
    throw uploadError("secret", "is not encrypted with SOPS, and would be readable in git", remedy);
  }
  if (/(^|\s)#(?!ENC\[)/.test(text)) throw uploadError("secret", "has a comment that is not encrypted", remedy);
  // Only a MAC over the whole file binds the values to the Secret's name. Without one, a caller could rename another
  // team's Secret and read it.
  if (String(fieldsOf(secret.sops).mac_only_encrypted) === "true")
    throw uploadError("secret", "has mac_only_encrypted", remedy);
}

function readUpload(part: UploadPart, bytes: Buffer): Upload {
  const { documents, findings } = parseFile(part, bytes, { lists: false });
  const error = findings.find(({ severity }) => severity === "error");
  if (error)
    throw uploadError(part, `cannot be read${error.at?.line ? ` at line ${error.at.line}` : ""}: ${error.message}`);
  const { apiVersion, kind } = KINDS[part];
  const value = fieldsOf(documents[0]?.value);
  if (documents.length !== 1 || value.apiVersion !== apiVersion || value.kind !== kind || !isFields(value.metadata)) {
    throw uploadError(part, `must hold exactly one ${apiVersion} ${kind}, with its kind and metadata readable`);
  }
  const object = value as KubeObject;
  if (part === "secret") checkEncrypted(object, bytes.toString());
  else if ("sops" in object) throw uploadError(part, "may not be encrypted");
  return { part, object, bytes };
}

export function readUploads(files: DeployRequest["files"] = {}): Upload[] {
  return (Object.entries(files) as [UploadPart, Buffer][]).map(([part, bytes]) => readUpload(part, bytes));
}

/** Checks that the upload is named after the workload, and adds the workload's namespace if the file needs it. */
export function assignToWorkload(
  upload: Upload,
  workload: { namespace: string; name: string },
  defaultNamespace: string,
): Upload {
  const { part, object } = upload;
  const { name, namespace } = workload;
  const names = part === "secret" ? [name, `${name}-secret`] : [name];
  if (!names.includes(object.metadata.name)) throw uploadError(part, `must be named ${names.join(" or ")}`);
  const given = object.metadata.namespace;
  const inNamespace = { ...object, metadata: { ...object.metadata, namespace } };
  if ((given ?? defaultNamespace) === namespace) return { ...upload, object: inNamespace };
  // Adding a namespace to a Secret would invalidate its SOPS MAC.
  if (given !== undefined || part === "secret") throw uploadError(part, `must be in the namespace ${namespace}`);
  return { part, object: inNamespace, bytes: Buffer.from(toYaml(inNamespace)) };
}
