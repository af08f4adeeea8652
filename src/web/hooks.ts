import { createContext } from "preact";
import { useContext, useEffect, useRef, useState } from "preact/hooks";
import type { LiveState } from "./live-state.ts";

/** However fast events come, a page asks for one thing no more often than this. */
const MIN_REFETCH_MS = 1000;
const RETRY_MS = 3000;

export const LiveStateContext = createContext<LiveState | undefined>(undefined);

export function useLiveState(): LiveState {
  const feed = useContext(LiveStateContext);
  if (!feed) throw new Error("there is no feed above this component");
  return feed;
}

/** The server's time, renewed at this interval. */
export function useNow(everyMs: number): number {
  const [, setTick] = useState(0);
  useEffect(() => {
    const timer = window.setInterval(() => setTick((tick) => tick + 1), everyMs);
    return () => window.clearInterval(timer);
  }, [everyMs]);
  return useLiveState().now();
}

export function useTitle(title: string): void {
  useEffect(() => {
    document.title = `${title} · Belay`;
  }, [title]);
}

/** Neither while it first loads; both when an earlier reply could not be renewed. */
export interface Loaded<Reply> {
  reply?: Reply;
  error?: string;
}

/** Reads the path, and again when `version` changes, when it failed, or while the reply is `unfinished`. */
export function useReply<Reply>(path: string, version: string, unfinished?: (reply: Reply) => boolean): Loaded<Reply> {
  const { api } = useLiveState();
  const [loaded, setLoaded] = useState<Loaded<Reply>>({});
  const wanted = useRef({ version, wake: (): void => {} });

  useEffect(() => {
    wanted.current.version = version;
    wanted.current.wake();
  }, [version]);

  useEffect(() => {
    const gone = new AbortController();
    const pause = (ms: number): Promise<void> => new Promise((resolve) => window.setTimeout(resolve, ms));
    const woken = (): Promise<void> => new Promise((wake) => Object.assign(wanted.current, { wake }));
    void (async () => {
      while (!gone.signal.aborted) {
        const asked = wanted.current.version;
        const got: Loaded<Reply> = await api.get<Reply>(path, gone.signal).then(
          (reply) => ({ reply }),
          (error: Error) => ({ error: error.message }),
        );
        if (gone.signal.aborted) return;
        setLoaded((before) => ({ reply: before.reply, ...got }));
        const settled = got.reply !== undefined && !unfinished?.(got.reply);
        await pause(settled ? MIN_REFETCH_MS : RETRY_MS);
        if (settled && asked === wanted.current.version && !gone.signal.aborted) await woken();
      }
    })();
    return () => gone.abort();
  }, [api, path, unfinished]);

  return loaded;
}
