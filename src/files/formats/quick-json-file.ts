import type { FileSystem } from '../../storage/disk/file-system.js';
import { builtInFormats } from './built-in.js';
import { parseJsonQuickly } from './json.js';
import { formatNamed } from './registry.js';

/**
 * A short cut for queries, which read thousands of small files: the value of a `.json` file that is
 * strict JSON in UTF-8. Undefined for any other file, or on any error. The caller then reads the file in
 * the usual way, which reports the error.
 */
export function readJsonQuickly(fs: FileSystem, path: string): unknown {
  if (!path.endsWith('.json') || !builtInFormats.includes(formatNamed('json'))) return undefined;
  try {
    const text = fs.readText(path);
    // `readText` puts U+FFFD in place of bytes that are not UTF-8.
    return text.includes('\ufffd') ? undefined : parseJsonQuickly(text);
  } catch {
    return undefined;
  }
}
