import { testSchedules } from "./suite.ts";

testSchedules(101, 100);
