import { readFileSync, writeFileSync } from "node:fs";
import { jsonSchema } from "../src/cli/output/json-schema.ts";
import { POLICY_PAGE, SCHEMA_FILE, withReference } from "./reference.ts";

writeFileSync(SCHEMA_FILE, JSON.stringify(jsonSchema()));
writeFileSync(POLICY_PAGE, withReference(readFileSync(POLICY_PAGE, "utf8")));
