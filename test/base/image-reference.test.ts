import fc from "fast-check";
import { expect, test } from "vitest";
import { formatImage, parseImage } from "../../src/base/image-reference.ts";

const SEEDED = { seed: 11, numRuns: 300 };

test("any text is written back as it was read", () => {
  const text = fc.string({ unit: fc.constantFrom(..."a1:@/.\n"), maxLength: 10 });
  expect(
    fc.check(
      fc.property(text, (image) => formatImage(parseImage(image)) === image),
      SEEDED,
    ).counterexample,
  ).toBeNull();
});

test("a registry's port is never taken for a tag", () => {
  const image = fc.record({
    repository: fc.stringMatching(/^([a-z.]{1,3}(:\d{1,4})?\/)?[a-z]{1,3}(\/[a-z]{1,3})?$/),
    tag: fc.option(fc.stringMatching(/^\w{1,4}$/), { nil: undefined }),
    digest: fc.constantFrom(undefined, `sha256:${"a".repeat(64)}`),
  });
  fc.assert(
    fc.property(image, (parts) => void expect(parseImage(formatImage(parts))).toEqual(parts)),
    SEEDED,
  );
});
