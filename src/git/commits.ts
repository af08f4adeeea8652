import type { Commit, Person } from "./port.ts";

/** A commit that is in the clone. */
export interface StoredCommit extends Commit {
  tree: string;
}

export interface NewCommit {
  tree: string;
  parent?: string;
  author: Person;
  committer: Person;
  timeMs: number;
  message: string;
}

export function isObjectId(text: string): boolean {
  return /^[0-9a-f]{40}$/.test(text);
}

/** Removes newlines and angle brackets, with which a name or address could add headers to a commit. */
export function sanitizePerson({ name, email }: Person): Person {
  const sanitize = (text: string): string => text.replace(/[<>\p{Cc}]+/gu, " ").trim();
  return { name: sanitize(name) || "unknown", email: sanitize(email) };
}
