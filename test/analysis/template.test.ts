import fc from "fast-check";
import { expect, test } from "vitest";
import { renderTemplate } from "../../src/analysis/template.ts";

const SEEDED = { seed: 11, numRuns: 300 };
const text = fc.string({ unit: fc.constantFrom('"', "'", "\\", "\n", "{{ a }}", "$&", "}", " or ", "&", "é", "x") });
const variables = (a: string, b = "") => new Map(Object.entries({ a, b }));

function stringsIn(query: string) {
  const strings: string[] = [];
  const syntax = query.replace(/"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'/g, (quoted) => {
    strings.push(quoted.slice(1, -1).replace(/\\(.)/g, (_, escaped) => (escaped === "n" ? "\n" : escaped)));
    return "?";
  });
  return { syntax, strings };
}

test("a value inside a quoted string keeps its meaning and cannot end the string", () => {
  const quote = fc.constantFrom('"', "'");
  const property = fc.property(text, text, quote, quote, (a, b, one, other) => {
    const template = `up{note="it's \\"so", a=${one}{{a}}${one}, b=${other}-{{ b }}${other}}`;
    expect(stringsIn(renderTemplate(template, variables(a, b)))).toEqual({
      syntax: "up{note=?, a=?, b=?}",
      strings: [`it's "so`, a, `-${b}`],
    });
  });
  fc.assert(property, SEEDED);
});

test("a value within a URL stays one parameter", () => {
  const property = fc.property(text, (a) => {
    expect([...new URLSearchParams(renderTemplate("a={{ a }}", variables(a), "url"))]).toEqual([["a", a]]);
  });
  fc.assert(property, SEEDED);
});
