// https://docs.influxdata.com/influxdb/v2.7/reference/syntax/annotated-csv/
import { parse } from "csv-parse/sync";
import { toMs } from "../../base/duration.ts";
import { Problem } from "../../base/problem.ts";
import type { MetricProvider, MetricQuery, Series, SeriesLabels } from "../provider.ts";
import { type ProviderConnection, secretValue, toNumber } from "./adapter.ts";
import { fetchText, type HttpSpec } from "./http.ts";
import { lastWholePeriod, lookbackStartMs, type PeriodPoint, unlessOutdated } from "./periods.ts";

export function open(connection: ProviderConnection<HttpSpec & { org?: string }>): MetricProvider {
  const { spec, secret } = connection;
  return {
    async values(query, signal) {
      const call = {
        path: "/api/v2/query",
        params: { org: spec.org ?? secretValue(secret, "org") },
        headers: { authorization: `Token ${secretValue(secret, "token")}`, accept: "application/csv" },
        body: {
          query: query.text,
          type: "flux",
          // A relative range ends at this time, so the provider's `delay` moves it.
          now: new Date(query.toMs).toISOString(),
          dialect: { header: true, annotations: ["group", "datatype", "default"] },
        },
      };
      return seriesIn(await fetchText(connection, call, signal), query);
    },
  };
}

/** Each table becomes a series. Its labels are the group key, and its value is the last `_value` that is not empty. */
function seriesIn(csv: string, query: MetricQuery): Series[] {
  const tables = new Map<string, { labels: SeriesLabels; rows: SeriesLabels[] }>();
  for (const { fields, labels } of rowsIn(csv)) {
    // When a query fails after the reply has begun, InfluxDB appends a table that holds the error.
    if (fields.error !== undefined && fields.table === undefined)
      throw new Problem(`the query failed: ${fields.error}`);
    if (fields._value === undefined) {
      throw new Problem("the result has no column _value", { remedy: "Rename the column to judge to _value." });
    }
    const key = `${fields.result}/${fields.table}`;
    const table = tables.get(key) ?? { labels, rows: [] };
    table.rows.push(fields);
    tables.set(key, table);
  }
  const periodMs = summedPeriodMsOf(query.text);
  return [...tables.values()].map(({ labels, rows }) => {
    if (periodMs && rows[0]?._time && rows[0]._stop) return { labels, ...lastWholeWindow(rows, periodMs, query) };
    const whole = endsInCutWindow(rows) ? rows.slice(0, -1) : rows;
    const last = whole.findLast(({ _value }) => _value !== "");
    return { labels, ...unlessOutdated(toNumber(last?._value ?? ""), last?._time, query) };
  });
}

/** The period of the query's last `aggregateWindow`, if it counts or sums: part of a window then gives too low a value. */
function summedPeriodMsOf(flux: string): number | undefined {
  const [, options = ""] = [...flux.matchAll(/\baggregateWindow\(([^)]*)\)/g)].at(-1) ?? [];
  const every = /\bevery:\s*(\d+[smh])\b/.exec(options)?.[1];
  const isSummed = /\bfn:\s*(count|sum)\b/.test(options) && !/\b(timeSrc|period):/.test(options);
  return every && isSummed ? toMs(every) : undefined;
}

/** A row's time is the end of its window. The range cuts the first window and the last one short. */
function lastWholeWindow(rows: SeriesLabels[], periodMs: number, query: MetricQuery): Omit<Series, "labels"> {
  const { _start = "", _stop = "" } = rows[0] ?? {};
  const points = rows.map(
    ({ _time = "", _value }): PeriodPoint => [Date.parse(_time) - periodMs, _value ? toNumber(_value) : null],
  );
  const fromMs = Math.max(Date.parse(_start) || -Infinity, lookbackStartMs(query, periodMs));
  return lastWholePeriod(points, periodMs, { fromMs, toMs: Date.parse(_stop) - 1 });
}

/** `aggregateWindow` cuts its last window short at the end of the range, and gives that row the range's `_stop`. */
function endsInCutWindow(rows: SeriesLabels[]): boolean {
  const last = rows.at(-1);
  if (rows.length < 3 || last?._time !== last?._stop) return false;
  const [firstMs = 0, secondMs = 0, lastMs = 0] = rows.slice(-3).map(({ _time = "" }) => Date.parse(_time));
  return lastMs - secondMs < secondMs - firstMs;
}

function* rowsIn(csv: string): Generator<{ fields: SeriesLabels; labels: SeriesLabels }> {
  const annotations = new Map<string, string[]>();
  let header: string[] | undefined;
  for (const row of parse(csv, {
    record_delimiter: ["\r\n", "\n"],
    relax_column_count: true,
    skip_empty_lines: true,
  })) {
    if (row[0]?.startsWith("#")) {
      annotations.set(row[0], row);
      header = undefined;
    } else if (annotations.size === 0) {
      throw new Problem("the reply is not annotated CSV", { remedy: "Check the provider's type and address." });
    } else if (header) {
      const cells = header.map((name, at) => [name, row[at] || (at > 0 && annotations.get("#default")?.[at]) || ""]);
      const grouped = cells.filter(
        ([name], at) => annotations.get("#group")?.[at] === "true" && name !== "_start" && name !== "_stop",
      );
      yield { fields: Object.fromEntries(cells), labels: Object.fromEntries(grouped) };
    } else {
      header = row;
    }
  }
}
