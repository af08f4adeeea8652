import { fieldsOf } from "../../base/value.ts";
import type { Translator } from "../../source/port.ts";
import type { Conversion } from "../conversion.ts";

/** The converter is imported on first use, so that a repository with no Flagger documents does not load it. */
export const flagger: Translator<Conversion> = {
  claims: (document) => String(fieldsOf(document).apiVersion).startsWith("flagger.app/"),
  translate: async (documents, objects) => (await import("./convert.ts")).convertFlagger(documents, objects),
};
