// Plays each seed that its parent sends.
import { runSchedule } from "./schedule.ts";

// The parent decides when to stop, after Ctrl-C too.
process.on("SIGINT", () => {});
process.on("message", async (seed: number) => {
  const result = await runSchedule(seed);
  const { user, system } = process.cpuUsage();
  process.send({ ...result, transcript: result.violation ? result.transcript : [], cpuSeconds: (user + system) / 1e6 });
});
