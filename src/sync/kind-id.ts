import type { KindRef } from "../cluster/port.ts";

export function kindId({ apiVersion, kind }: KindRef): string {
  return `${apiVersion} ${kind}`;
}
