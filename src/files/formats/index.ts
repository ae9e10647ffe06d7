import { checkHoldings, signalLostHoldings } from '../../core/live/holdings.js';
import { PerdureError } from '../../errors.js';
import { checkOptions, pathFrom } from '../../options.js';
import { nodeFileSystem } from '../../storage/disk/node-file-system.js';
import { withoutLock } from '../../storage/disk/rename.js';
import { readWhole, replaceFile } from '../../storage/disk/replace.js';
import type { FormatOptions } from './format.js';
import { FORMAT_RULES } from './options.js';
import { decodeFile, encodeFile } from './registry.js';

export type { DescribedFile, Description, Format, FormatContext, FormatOptions } from './format.js';
export type { NpyArray } from './npy.js';
export { registerFormat } from './registry.js';

/**
 * Reads a file in the format of its extension. Throws `PERDURE_NOT_FOUND` if it is missing, and
 * `PERDURE_INVALID`, with the line, if it does not parse. `T` is not checked at run time.
 */
export function readFile<T = unknown>(path: string | URL, options?: FormatOptions): T {
  const file = pathFrom(path);
  if (options !== undefined) checkOptions(options, FORMAT_RULES, file);
  const bytes = readWhole(nodeFileSystem, file);
  if (bytes) return decodeFile(file, bytes, options) as T;
  throw new PerdureError('PERDURE_NOT_FOUND', `There is no file ${file}. Check the path.`);
}

/**
 * Writes a value in the format of the file's extension, and returns once it is on the disk. A crash
 * leaves the old content or the new. If the format cannot hold the value, it throws and writes nothing.
 */
export function writeFile(path: string | URL, value: unknown, options?: FormatOptions): void {
  const file = pathFrom(path);
  if (options !== undefined) checkOptions(options, FORMAT_RULES, file);
  try {
    replaceFile(withoutLock(nodeFileSystem), file, encodeFile(file, value, options), checkHoldings);
  } finally {
    signalLostHoldings();
  }
}
