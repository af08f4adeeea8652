const MAX_LENGTH = 500;
/** Shorter values reveal little, and masking them would also mask ordinary words and numbers. */
const MIN_SECRET_LENGTH = 4;

/** The forms in which a program may print a value: as it is, line by line, escaped, or in base64. */
function formsOf(secret: string): string[] {
  const lines = secret.split(/\r?\n/).map((line) => line.trim());
  return [secret, ...lines, JSON.stringify(secret).slice(1, -1), Buffer.from(secret).toString("base64")];
}

/** Makes a program's stderr safe to show: one line, with no secrets and no dumped objects, patches or bytes. */
export function redactStderr(stderr: string, secrets: Iterable<string>): string {
  const forms = [...new Set(secrets)].flatMap(formsOf).filter((form) => form.length >= MIN_SECRET_LENGTH);
  let text = stderr.slice(Math.max(0, stderr.search(/^Error: /m))).replace(/^Error: /, "");
  for (const form of forms.sort((a, b) => b.length - a.length)) text = text.replaceAll(form, "***");
  text = text
    .replace(/`[\s\S]*`/, "...")
    .replace(/(map\[|\{"|\bapiVersion: |\[\]byte\{|\[patch: |\[\d+ \d+ )[\s\S]*/, "...")
    .replace(/[\s\p{Cc}]+/gu, " ")
    .trim();
  return text.length > MAX_LENGTH ? `...${text.slice(-MAX_LENGTH)}` : text;
}
