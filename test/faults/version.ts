/** What makes a version, as an outsider can see it. Each push gives one part a value that is never used again. */
export interface Version {
  image: string;
  mark?: string;
  token?: string;
}

export const partsOf = ({ image, mark, token }: Version): string[] => [image, mark, token].filter(Boolean);
