// Gives scalars the types that kubectl gives them, which no standard YAML schema does.
import { isUtf8 } from "node:buffer";
import { YamlSyntaxError } from "./syntax-error.ts";

export type Scalar = string | number | boolean | null;

const words = (list: string, value: Scalar): [string, Scalar][] => list.split(" ").map((word) => [word, value]);

const WORDS = new Map<string, Scalar>([
  ...words("y Y yes Yes YES true True TRUE on On ON", true),
  ...words("n N no No NO false False FALSE off Off OFF", false),
  ...words(" ~ null Null NULL", null),
  ...words(".inf .Inf .INF +.inf +.Inf +.INF", Number.POSITIVE_INFINITY),
  ...words("-.inf -.Inf -.INF", Number.NEGATIVE_INFINITY),
  ...words(".nan .NaN .NAN", Number.NaN),
]);

const COLON = ":".charCodeAt(0);
/** Longer than any float in full. Converting millions of digits would take minutes. */
const MAX_NUMBER_LENGTH = 2000;
const SMALL_DECIMAL = /^(0|[1-9]\d{0,14})$/;
const INTEGER = /^([-+]?)(0x[\da-f]+|0o[0-7]+|0b[01]+|0[0-7]*|[1-9]\d*)$/i;
const FLOAT = /^[-+]?(\.\d+|\d+(\.\d*)?)(e[-+]?\d+)?$/i;
/** With no digit before the point, an underscore counts only between two digits. */
const FRACTION = /^\.\d+(_\d+)*(e[-+]?\d+(_\d+)*)?$/i;

/** The exact value of an unquoted scalar, if it is an integer that fits in 64 bits. */
export function integerOf(text: string): bigint | undefined {
  const [, sign, digits] = INTEGER.exec(text.replaceAll("_", "").replace(/^0b([-+])/, "$10b")) ?? [];
  if (digits === undefined) return undefined;
  const size = BigInt(digits.replace(/^0(?=\d)/, "0o"));
  const max = sign === "-" ? 2n ** 63n : sign === "+" ? 2n ** 63n - 1n : 2n ** 64n - 1n;
  if (size > max) return undefined;
  return sign === "-" ? -size : size;
}

/** The value of an unquoted scalar. kubectl follows YAML 1.1, except that dates and `12:30` stay text. */
export function resolvePlainScalar(text: string): Scalar {
  const word = text.length <= 5 ? WORDS.get(text) : undefined;
  if (word !== undefined) return word;
  // A number starts with a digit, a sign or a point, and all of those sort before a colon.
  if (text.charCodeAt(0) >= COLON || !/^[-+.\d]/.test(text)) return text;
  if (text.length > MAX_NUMBER_LENGTH) return text;
  if (SMALL_DECIMAL.test(text)) return Number(text);
  const integer = integerOf(text);
  if (integer !== undefined) return Number(integer);
  const digits = text.replaceAll("_", "");
  const isFloat = text.startsWith(".") ? FRACTION.test(text) : FLOAT.test(digits);
  // JSON has no negative zero.
  return isFloat && Number.isFinite(Number(digits)) ? Number(digits) || 0 : text;
}

function decodeBinary(text: string, offset: number): string {
  const packed = text.replace(/[\r\n]/g, "");
  const bytes = Buffer.from(packed, "base64");
  if (packed.length % 4 === 0 && /^[A-Za-z\d+/]*={0,2}$/.test(packed) && isUtf8(bytes)) return bytes.toString();
  throw new YamlSyntaxError(
    "a !!binary value is not base64 of UTF-8 text",
    offset,
    "Remove the tag to keep it as base64.",
  );
}

const FITS_TAG = new Map<string, (value: Scalar) => boolean>([
  ["!!int", Number.isInteger],
  ["!!float", (value) => typeof value === "number"],
  ["!!bool", (value) => typeof value === "boolean"],
  ["!!null", (value) => value === null],
]);

/** A tag that kubectl does not know leaves the text as it is. */
export function resolveTaggedScalar(written: string, text: string, offset: number): Scalar {
  const tag = written.replace(/^!<tag:yaml\.org,2002:(.*)>$/, "!!$1");
  if (tag === "!!binary") return decodeBinary(text, offset);
  const fits = FITS_TAG.get(tag);
  if (!fits) return text;
  const value = resolvePlainScalar(text);
  if (!fits(value)) throw new YamlSyntaxError(`the value is not a ${tag}`, offset, "Correct it, or remove the tag.");
  return value;
}

/** The JSON form of a key that is not text. kubectl writes a fraction with the fewest digits of its 32-bit float. */
export function keyText(key: string | number | boolean, written: string): string {
  if (typeof key !== "number") return String(key);
  const integer = integerOf(written);
  if (integer !== undefined) return String(integer);
  const single = Math.fround(key);
  if (!Number.isFinite(single)) return Number.isNaN(single) ? ".nan" : single > 0 ? ".inf" : "-.inf";
  let digits = 0;
  while (Math.fround(Number(single.toExponential(digits))) !== single) digits++;
  const shortest = single.toExponential(digits);
  const exponent = Number(shortest.split("e")[1]);
  return exponent < -4 || exponent >= 6 ? shortest.replace(/e([-+])(\d)$/, "e$10$2") : String(Number(shortest));
}
