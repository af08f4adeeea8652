const MAX_LENGTH = 500;
/** Shorter values say little, and hiding them would blot out ordinary words and numbers. */
const MIN_SECRET_LENGTH = 4;

/** The forms in which a program may print a value: as it is, line by line, escaped, or in base64. */
function formsOf(secret: string): string[] {
  const lines = secret.split(/\r?\n/).map((line) => line.trim());
  return [secret, ...lines, JSON.stringify(secret).slice(1, -1), Buffer.from(secret).toString("base64")];
}

/** A program's complaint on one line, without these values and without the objects, patches and bytes it dumped. */
export function redactStderr(complaint: string, secrets: Iterable<string>): string {
  const forms = [...new Set(secrets)].flatMap(formsOf).filter((form) => form.length >= MIN_SECRET_LENGTH);
  let text = complaint.slice(Math.max(0, complaint.search(/^Error: /m))).replace(/^Error: /, "");
  for (const form of forms.sort((a, b) => b.length - a.length)) text = text.replaceAll(form, "***");
  text = text
    .replace(/`[\s\S]*`/, "...")
    .replace(/(map\[|\{"|\bapiVersion: |\[\]byte\{|\[patch: |\[\d+ \d+ )[\s\S]*/, "...")
    .replace(/\s*Use --debug flag[\s\S]*/, "")
    .replace(/[\s\p{Cc}]+/gu, " ")
    .trim();
  return text.length > MAX_LENGTH ? `...${text.slice(-MAX_LENGTH)}` : text;
}
