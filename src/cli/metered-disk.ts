import type { FileSystem } from '../storage/disk/file-system.js';
import { nodeFileSystem } from '../storage/disk/node-file-system.js';
import { advance, beginProgress, endProgress } from './progress.js';

/** The real disk. While `meterDisk` is in effect, its reads and writes move the progress bar. */
export const meteredDisk: FileSystem = {
  ...nodeFileSystem,
  read: (...args) => metered(nodeFileSystem.read(...args)),
  write: (...args) => metered(nodeFileSystem.write(...args)),
};
let isMetering = false;

function metered(bytes: number): number {
  if (isMetering) advance(bytes);
  return bytes;
}

/** Shows a progress bar of the bytes read and written, until the returned function is called. */
export function meterDisk(label: string, totalBytes: number): () => void {
  beginProgress(label, totalBytes);
  isMetering = true;
  return () => {
    isMetering = false;
    endProgress();
  };
}
