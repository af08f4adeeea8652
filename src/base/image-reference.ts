import { Problem } from "./problem.ts";

export interface ImageReference {
  /** Includes the registry. */
  repository: string;
  tag?: string;
  digest?: string;
}

const TAG = /^\w[\w.-]{0,127}$/;
const REPOSITORY = /^(?:[A-Za-z\d][A-Za-z\d.-]*(?::\d+)?\/)?[a-z\d][a-z\d._-]*(?:\/[a-z\d][a-z\d._-]*)*$/;
const DIGEST = /^[a-z][a-z\d+._-]*:[a-f\d]{32,128}$/;

export function parseImage(image: string): ImageReference {
  const [, repository = image, tag, digest] = /^([^@]*?)(?::([^:/@]*))?(?:@(.*))?$/s.exec(image) ?? [];
  return { repository, tag, digest };
}

export function formatImage({ repository, tag, digest }: ImageReference): string {
  return repository + (tag === undefined ? "" : `:${tag}`) + (digest === undefined ? "" : `@${digest}`);
}

/** Throws unless a registry could hold an image of this name. */
export function requireValidImage(image: ImageReference): ImageReference {
  const { repository, tag, digest } = image;
  const isValid = repository.length <= 255 && REPOSITORY.test(repository) && TAG.test(tag ?? "latest");
  if (isValid && (digest === undefined || DIGEST.test(digest))) return image;
  throw new Problem(`${JSON.stringify(formatImage(image).slice(0, 300))} is not an image`, {
    remedy: "Write repository:tag, such as ghcr.io/shop/web:1.4.2.",
    exitCode: 2,
  });
}
