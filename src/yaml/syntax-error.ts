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
