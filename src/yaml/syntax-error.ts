/** An error at an offset of the text being parsed. The message never quotes the text, which may be a Secret's. */
export class YamlSyntaxError extends Error {
  readonly offset: number;
  readonly remedy: string;

  constructor(message: string, offset: number, remedy: string) {
    super(message);
    this.name = "YamlSyntaxError";
    this.offset = offset;
    this.remedy = remedy;
  }
}

/** The text may be valid, but reading it would take too much memory or time. The rest of its file is not read. */
export class YamlLimitError extends YamlSyntaxError {
  constructor(message: string) {
    super(message, 0, "Split it. If it holds no manifests, list it in .belayignore.");
    this.name = "YamlLimitError";
  }
}
