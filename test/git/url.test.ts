import fc from "fast-check";
import { expect, test } from "vitest";
import { describeError } from "../../src/base/problem.ts";
import { parseGitUrl, redactUrl } from "../../src/git/url.ts";

const SEEDED = { seed: 11, numRuns: 300 };
const noise = fc.string({ unit: fc.constantFrom(..."a1:@/?#%+& é"), maxLength: 4 });

test("a password in a URL is never shown, whatever characters it has", () => {
  const property = fc.property(fc.constantFrom("https", "ssh"), noise, noise, (scheme, before, after) => {
    const url = `${scheme}://me:${before}MARKER${after}@git.example/shop.git`;
    expect(redactUrl(url)).not.toContain("MARKER");
    try {
      parseGitUrl(url);
    } catch (error) {
      expect(describeError(error)).not.toContain("MARKER");
    }
  });
  fc.assert(property, SEEDED);
});

test("a percent-encoded login is removed from the URL and decoded", () => {
  const property = fc.property(noise, noise, (username, rest) => {
    const login = { username, password: `p${rest}` };
    const url = `https://${Object.values(login).map(encodeURIComponent).join(":")}@git.example/shop.git`;
    expect(parseGitUrl(url)).toEqual({ url: "https://git.example/shop.git", origin: "https://git.example", login });
  });
  fc.assert(property, SEEDED);
});
