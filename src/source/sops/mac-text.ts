// The text that SOPS hashes for a value that it left unencrypted.
import type { YamlNode } from "../../yaml/nodes.ts";

/** The fewest digits that identify the number, and never an exponent. */
function decimalText(value: number): string {
  const [, sign, first, rest = "", exponent] = /^(-?)(\d)(?:\.(\d+))?e(.+)$/.exec(String(value)) ?? [];
  if (exponent === undefined) return String(value);
  const digits = `${first}${rest}`;
  const power = Number(exponent);
  return power < 0 ? `${sign}0.${"0".repeat(-power - 1)}${digits}` : `${sign}${digits.padEnd(power + 1, "0")}`;
}

/** `text` is the text of the node's document. Null is not hashed. */
export function macTextOf({ value, start, end, style }: YamlNode, text: string): string {
  if (value === null) return "";
  if (typeof value !== "number" && typeof value !== "boolean") return String(value);
  const written = style === "plain" ? text.slice(start, end) : String(value);
  // The reader drops the sign of zero, but SOPS keeps it.
  if (typeof value === "number") return value === 0 && written.startsWith("-") ? "-0" : decimalText(value);
  // To SOPS, unlike kubectl, `yes` and `off` are text.
  if (!/^(true|false)$/i.test(written)) return written;
  return value ? "True" : "False";
}
