/** Well above real use. A commit that exceeds one of these is rejected before it can exhaust memory or time. */
export const LIMITS = {
  fileBytes: 32 * 2 ** 20,
  objects: 100_000,
  depth: 100,
  /** The parser holds a whole document at once, at several hundred bytes for each token. See `countTokens`. */
  documentTokens: 400_000,
  documentCharacters: 8 * 2 ** 20,
  /** Each value that an alias adds counts as a token too. */
  fileTokens: 1_000_000,
  fileDocuments: 200_000,
  /** For the documents that Belay acts on itself, such as policies. Each field gets a line number, and is validated. */
  configDocumentValues: 20_000,
  configFileValues: 100_000,
  configPathCharacters: 16 * 2 ** 20,
  encryptedBytes: 8 * 2 ** 20,
  encryptedTokens: 200_000,
  /** Values that aliases may add to one document. */
  aliasedValues: 100_000,
  /** Characters that aliases may add to one document. */
  aliasedCharacters: 8 * 2 ** 20,
  /** Paths that symlinks to folders may add to a commit. */
  linkedFiles: 100_000,
  renderMs: 60_000,
  renderedBytes: 128 * 2 ** 20,
} as const;
