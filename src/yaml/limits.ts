/** Well above real use. A commit that exceeds one of these is rejected before it can exhaust memory or time. */
export const LIMITS = {
  fileBytes: 32 * 2 ** 20,
  objects: 100_000,
  depth: 100,
  /** Values that aliases may add to one document. */
  aliasedValues: 100_000,
  /** Characters that aliases may add to one document. */
  aliasedCharacters: 8 * 2 ** 20,
  /** Paths that symlinks to folders may add to a commit. */
  linkedFiles: 100_000,
  renderMs: 60_000,
  renderedBytes: 128 * 2 ** 20,
} as const;
