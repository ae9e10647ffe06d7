import { join } from 'node:path';
import { invalid } from '../../errors.js';
import { syncDirectory } from '../../storage/disk/directory-sync.js';
import { File } from '../../storage/disk/file.js';
import type { FileSystem } from '../../storage/disk/file-system.js';
import { isStray, newSegment, unescapeName } from '../../storage/disk/names.js';
import { StagedFile } from '../../storage/disk/staged-file.js';
import type { StreamedFile } from '../../storage/disk/streamed-file.js';

const CHUNK_BYTES = 1 << 20;

/** The bytes of an open file, in chunks that share no memory. The caller closes the file. */
export function* chunksOf(file: File | StreamedFile): Generator<Buffer, void> {
  const length = Math.min(Math.max(file.size(), 1024), CHUNK_BYTES);
  for (let position = 0; ;) {
    const chunk = Buffer.allocUnsafeSlow(length);
    const count = file.read(chunk, position);
    if (count === 0) return;
    position += count;
    yield chunk.subarray(0, count);
  }
}

/**
 * Copies a file, or a folder with its contents, and syncs the copy. Links are followed. `above` lists the
 * folders that are being copied, to detect cycles.
 */
export function copy(fs: FileSystem, from: string, to: string, above: string[] = []): void {
  const source = fs.details(from);
  if (source?.kind === 'file') {
    const file = new File(fs, from, 'read');
    try {
      return new StagedFile(fs, to, { mode: source.mode & 0o777 }).finish(chunksOf(file));
    } finally {
      file.close();
    }
  }
  if (source?.kind !== 'directory')
    throw invalid(`Cannot add ${from}: it is a broken link, a pipe or a device. Move it away.`);
  if (above.includes(source.identity))
    throw invalid(`Cannot add ${from}: the copy would hold itself. Add a folder from elsewhere.`);
  fs.makeOneDirectory(to);
  const inside = [...above, source.identity, fs.stat(to)?.identity ?? ''];
  for (const name of fs.list(from)) {
    if (/^perdure\..*\.(lock|lease)$/.test(name)) continue;
    // A case-sensitive source can hold twin names, such as `a` and `A`, that the target disk takes for one.
    const isTwin = !isStray(name) && fs.stat(join(to, name));
    const segment = isTwin ? newSegment(fs, to, unescapeName(name)) : name;
    copy(fs, join(from, name), join(to, segment), inside);
  }
  syncDirectory(fs, to);
}
