// Bounds the memory and time that one file can take. Its size in bytes does not: `[0,0,0]` costs 100 times its size.
import { LIMITS } from "./limits.ts";
import { YamlLimitError } from "./syntax-error.ts";

/** The tokens that each character counts for. A mapping or a list takes about twice the memory of a scalar. */
const WEIGHTS = Uint8Array.from({ length: 128 }, (_, code) => {
  const character = String.fromCharCode(code);
  if ("[{-?".includes(character)) return 2;
  return ",:\\'\r\n".includes(character) ? 1 : 0;
});

/**
 * Counts, without parsing, the places where the parser may allocate: the punctuation that starts a value, each escape,
 * and each line that has neither. Punctuation inside a text counts too, so this is an upper bound.
 */
export function countTokens(text: string): number {
  let tokens = 0;
  let tokensAtLineStart = 0;
  for (let at = 0; at < text.length; at++) {
    const code = text.charCodeAt(at);
    const weight = code < WEIGHTS.length ? WEIGHTS[code] : 0;
    if (!weight) continue;
    const character = text[at];
    if (character === "-" || character === "?") {
      if ((text[at + 1] ?? " ") <= " ") tokens += weight;
    } else if (character !== "\r" && character !== "\n") tokens += weight;
    else if (character === "\n" || text[at + 1] !== "\n") {
      if (tokens === tokensAtLineStart) tokens += weight;
      tokensAtLineStart = tokens;
    }
  }
  return tokens;
}

export function fitsOneDocument(text: string): boolean {
  if (text.length <= LIMITS.documentTokens) return true;
  return text.length <= LIMITS.documentCharacters && countTokens(text) <= LIMITS.documentTokens;
}

export const formatCount = (count: number): string => count.toLocaleString("en");

/** In units of the time that the parser takes for one character. */
const REPARSE = { budget: 64 * 2 ** 20, perAttempt: 4000, perToken: 32 };

function countValues(value: unknown): number {
  if (typeof value !== "object" || value === null) return 1;
  return Object.values(value).reduce<number>((sum, inner) => sum + countValues(inner), 1);
}

function tooMuchConfig(): YamlLimitError {
  return new YamlLimitError("the file has too many fields of configuration for Belay");
}

/** What is left for the rest of one file. Each `spend` method throws a YamlLimitError when the file needs too much. */
export class ParseBudget {
  readonly #scale: number;
  readonly #spent = { tokens: 0, aliasedCharacters: 0, configValues: 0, pathCharacters: 0, reparse: 0 };

  constructor({ isRendered = false } = {}) {
    this.#scale = isRendered ? LIMITS.renderedBytes / LIMITS.fileBytes : 1;
  }

  #spendTokens(tokens: number): void {
    this.#spent.tokens += tokens;
    if (this.#spent.tokens <= LIMITS.fileTokens * this.#scale) return;
    throw new YamlLimitError(`the file has over ${formatCount(LIMITS.fileTokens * this.#scale)} values and lines`);
  }

  /** Returns the document's number of tokens. */
  spendOnDocument(text: string): number {
    if (text.length > LIMITS.documentCharacters) {
      throw new YamlLimitError(`the document is over the limit of ${LIMITS.documentCharacters / 2 ** 20} MiB`);
    }
    const tokens = countTokens(text);
    if (tokens > LIMITS.documentTokens) {
      throw new YamlLimitError(`the document has over ${formatCount(LIMITS.documentTokens)} values and lines`);
    }
    this.#spendTokens(tokens);
    return tokens;
  }

  /** For one value that an alias adds. */
  spendOnAlias(characters: number): void {
    this.#spendTokens(1);
    this.#spent.aliasedCharacters += characters;
    if (this.#spent.aliasedCharacters <= LIMITS.aliasedCharacters * 2 * this.#scale) return;
    throw new YamlLimitError("aliases expand past the limit for one file");
  }

  /** For a document that Belay acts on itself. */
  spendOnConfig(value: unknown): void {
    const values = countValues(value);
    this.#spent.configValues += values;
    if (values > LIMITS.configDocumentValues || this.#spent.configValues > LIMITS.configFileValues)
      throw tooMuchConfig();
  }

  /** For one field whose line is kept. */
  spendOnPath(path: string): void {
    this.#spent.pathCharacters += path.length;
    if (this.#spent.pathCharacters > LIMITS.configPathCharacters) throw tooMuchConfig();
  }

  /** Whether a document may be parsed once more. */
  allowsReparse(characters: number, tokens: number): boolean {
    this.#spent.reparse += REPARSE.perAttempt + characters + tokens * REPARSE.perToken;
    return this.#spent.reparse <= REPARSE.budget * this.#scale;
  }
}
