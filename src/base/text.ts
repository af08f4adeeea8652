export function plural(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

export function asSentence(text: string): string {
  return /[.!?]$/.test(text) ? text : `${text}.`;
}

export function shortRevision(revision: string): string {
  return revision.slice(0, 7);
}

/** Turns `rolled-back` into `RolledBack`, the form of a Kubernetes Event's reason. */
export function pascalCase(words: string): string {
  return words.replace(/(?:^|-)(\w)/g, (_, first: string) => first.toUpperCase());
}

/** Cuts the middle out of a long message. An error that quotes a large value gives its cause after that value. */
export function shortenMessage(text: string, maxLength: number): string {
  if (text.length <= maxLength) return text;
  const tailLength = Math.floor(maxLength / 4);
  return `${text.slice(0, maxLength - tailLength - 3)}...${text.slice(-tailLength)}`;
}
