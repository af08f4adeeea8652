// Encodes and decodes the status files under `.belay/<instance>/` on the status branch.
import type { z } from "zod";
import { formatFinding } from "../base/problem.ts";
import type { Tree } from "../git/port.ts";
import type { WorkloadStatus } from "../release/model/report.ts";
import { parseFile } from "../yaml/file.ts";
import { toYaml } from "../yaml/print.ts";
import { isStatusPath, syncPath, workloadPath } from "./paths.ts";
import type { PublishedStatus } from "./port.ts";
import { envelope, type LogPosition, STATUS_FORMAT, syncStatus, workloadStatus } from "./status-schema.ts";

type PublishedSync = NonNullable<PublishedStatus["sync"]>;

export interface StatusFile<Status> {
  /** Absent if the file is invalid, in which case `error` says why. */
  status?: Status;
  error?: string;
  /** The last entry of each stream that has been written to this file. */
  logged: LogPosition[];
  /** Only in sync.yaml: the `logged` positions from the deleted files of workloads that are gone. */
  retired?: LogPosition[];
}

/** One instance's status files. `workloads` is keyed by path. */
export interface InstanceFiles {
  sync?: StatusFile<PublishedSync>;
  workloads: Map<string, StatusFile<WorkloadStatus>>;
}

const MAX_FILE_BYTES = 4 * 2 ** 20;

export function encodeStatusFile({ status, logged, retired }: StatusFile<object>): Buffer {
  const fields = { format: STATUS_FORMAT, ...status, logged, retired: retired?.length ? retired : undefined };
  return Buffer.from(toYaml(JSON.parse(JSON.stringify(fields))));
}

function decodeStatusFile(path: string, bytes: Buffer | { tooLarge: number }, schema: z.ZodType): StatusFile<unknown> {
  const { documents, findings } = parseFile(path, bytes, { lists: false });
  const outer = envelope.safeParse(documents[0]?.value);
  if (findings[0] || !outer.success) {
    return {
      logged: [],
      error: findings[0] ? formatFinding({ ...findings[0], remedy: undefined }) : `${path}: it is not a status`,
    };
  }
  const { format, logged, retired, ...fields } = outer.data;
  if (format !== STATUS_FORMAT)
    return { logged, retired, error: `${path}: its format is not ${STATUS_FORMAT}, which this Belay reads` };
  const { data, error } = schema.safeParse(fields);
  const [issue] = error?.issues ?? [];
  return { logged, retired, status: data, error: issue && `${path}: ${issue.path.join(".")}: ${issue.message}` };
}

/** Undefined if the tree has no valid status file for the workload. */
export async function readWorkloadStatus(
  tree: Tree,
  instance: string,
  workload: string,
): Promise<WorkloadStatus | undefined> {
  const path = workloadPath(instance, workload);
  const [bytes] = tree.files.has(path) ? await tree.read([path], MAX_FILE_BYTES) : [];
  return bytes && (decodeStatusFile(path, bytes, workloadStatus) as StatusFile<WorkloadStatus>).status;
}

/** Reads one instance's status files, and parses only those that have changed since the last read. */
export class StatusReader {
  readonly #instance: string;
  #cache = new Map<string, { id: string; file: StatusFile<unknown> }>();

  constructor(instance: string) {
    this.#instance = instance;
  }

  async read(tree: Tree | undefined): Promise<InstanceFiles> {
    if (!tree) return { workloads: new Map() };
    const sync = syncPath(this.#instance);
    const isOwn = isStatusPath(this.#instance);
    const own = [...tree.files].filter(([path]) => isOwn(path));
    const before = this.#cache;
    const changed = own.filter(([path, { id }]) => before.get(path)?.id !== id).map(([path]) => path);
    const contents = await tree.read(changed, MAX_FILE_BYTES);
    const fresh = new Map(contents.map((bytes, index) => [changed[index] as string, bytes]));

    const files: InstanceFiles = { workloads: new Map() };
    this.#cache = new Map();
    for (const [path, { id }] of own) {
      const bytes = fresh.get(path);
      const file = bytes ? this.#decode(path, bytes, path === sync) : (before.get(path)?.file as StatusFile<unknown>);
      this.#cache.set(path, { id, file });
      if (path === sync) files.sync = file as StatusFile<PublishedSync>;
      else files.workloads.set(path, file as StatusFile<WorkloadStatus>);
    }
    return files;
  }

  async published(tree: Tree | undefined): Promise<PublishedStatus> {
    const { sync, workloads } = await this.read(tree);
    return {
      sync: sync?.status,
      workloads: [...workloads.values()].flatMap(({ status }) => status ?? []),
      warnings: [sync, ...workloads.values()].flatMap((file) => file?.error ?? []),
    };
  }

  #decode(path: string, bytes: Buffer | { tooLarge: number }, isSync: boolean): StatusFile<unknown> {
    if (isSync) return decodeStatusFile(path, bytes, syncStatus);
    const { status, ...file } = decodeStatusFile(path, bytes, workloadStatus) as StatusFile<WorkloadStatus>;
    const misplaced = status && workloadPath(this.#instance, status.workload) !== path;
    return misplaced ? { ...file, error: `${path}: workload: belongs in another file` } : { ...file, status };
  }
}
