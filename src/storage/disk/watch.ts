import { clearImmediate, setImmediate } from 'node:timers';
import type { FileSystem } from './file-system.js';

/** Polls even while watching, which can fail silently on network file systems and some mounts. */
const SAFETY_POLL_MS = 250;
const FALLBACK_POLL_MS = 20;

/**
 * Calls `changed` soon after a directory's files change, and also at intervals. Keeps the process
 * alive until the returned function is called.
 */
export function watchDirectory(fs: FileSystem, path: string, changed: () => void): () => void {
  let stopWatcher: (() => void) | undefined;
  let timer: NodeJS.Timeout | undefined;
  const stop = () => {
    stopWatcher?.();
    clearInterval(timer);
  };
  const fallBack = () => {
    stop();
    timer = setInterval(changed, FALLBACK_POLL_MS);
  };
  // In the next turn, so that a wait that ends at once costs no system call.
  const start = setImmediate(() => {
    timer = setInterval(changed, SAFETY_POLL_MS);
    try {
      stopWatcher = fs.watch(path, changed, fallBack);
    } catch {
      fallBack();
    }
    // Something may have changed between the caller's last read and the start of the watch.
    changed();
  });
  return () => {
    clearImmediate(start);
    stop();
  };
}
