import type { FileSystem } from '../../storage/disk/file-system.js';
import { builtInFormats } from '../formats/built-in.js';
import { formatNamed } from '../formats/registry.js';

const MAX_DEPTH = 50;
/** The end of every name, and maybe some text within strings. */
const NAME_END = /"\s*:/g;
/** Any other number is within range and has at most 15 digits, which a double always keeps. */
const LONG_NUMBER = /[\d.]{16,}(?:[eE][+-]?\d+)?|\d[eE][+-]?\d{3}/g;

/** How many names a value has at all depths. NaN if it nests deep. */
function namesIn(value: unknown, depth = 0): number {
  if (typeof value !== 'object' || value === null) return 0;
  if (depth > MAX_DEPTH) return NaN;
  const isArray = Array.isArray(value);
  const children: unknown[] = isArray ? value : Object.values(value);
  let count = isArray ? 0 : children.length;
  for (const child of children) count += namesIn(child, depth + 1);
  return count;
}

/**
 * A short cut for queries, which read thousands of small files: the value of a `.json` file, if
 * `JSON.parse` surely loses nothing of it. Otherwise undefined, and the file is read as any other.
 */
export function quickJson(fs: FileSystem, path: string): unknown {
  if (!path.endsWith('.json') || !builtInFormats.includes(formatNamed('json'))) return undefined;
  try {
    const text = fs.readText(path);
    const value: unknown = JSON.parse(text);
    const isWhole =
      !text.includes('\ufffd') &&
      namesIn(value) === (text.match(NAME_END)?.length ?? 0) &&
      (text.match(LONG_NUMBER)?.every((digits) => String(Number(digits)) === digits) ?? true);
    return isWhole ? value : undefined;
  } catch {
    return undefined;
  }
}
