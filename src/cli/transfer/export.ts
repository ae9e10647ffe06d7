// Writes an export to a new file. `lines.ts` makes its text.
import { dirname, resolve } from 'node:path';
import { codeOf, PerdureError } from '../../errors.js';
import { type NewAccess, withAccess } from '../../storage/disk/access.js';
import { nodeFileSystem } from '../../storage/disk/node-file-system.js';
import { publish } from '../../storage/disk/publish.js';
import { withoutLock } from '../../storage/disk/rename.js';
import { unwritable } from '../../storage/failures.js';

const CHUNK_CHARACTERS = 64 << 10;

/** Throws if `file` exists, since an export never overwrites. */
export function refuseExisting(file: string): void {
  if (!nodeFileSystem.stat(resolve(file))) return;
  const problem = `${file} exists. Choose a new name, or redirect the output to overwrite it.`;
  throw new PerdureError('PERDURE_EXISTS', problem);
}

/** Writes the lines to a new file, which appears whole or not at all. */
export function saveLines(file: string, lines: Iterable<string>, access: NewAccess): void {
  function* chunks(): Generator<Buffer> {
    let text = '';
    for (const line of lines) {
      if ((text += `${line}\n`).length < CHUNK_CHARACTERS) continue;
      yield Buffer.from(text);
      text = '';
    }
    yield Buffer.from(text);
    // The file may have been created while the export was being written.
    refuseExisting(file);
  }
  try {
    publish(
      withAccess(withoutLock(nodeFileSystem), () => access),
      resolve(file),
      chunks(),
    );
  } catch (error) {
    if (codeOf(error) !== 'ENOENT') throw unwritable(file, error);
    const problem = `There is no directory ${dirname(resolve(file))}. Create it, or check the path.`;
    throw new PerdureError('PERDURE_NOT_FOUND', problem, error);
  }
}
