import { testSchedules } from "./suite.ts";

testSchedules(1, 100);
