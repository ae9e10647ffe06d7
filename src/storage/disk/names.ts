// Turns any name into a segment (one file or folder name in a path) that is valid on every system, and back.
import { basename, extname, join } from 'node:path';
import { crc32 } from 'node:zlib';
import { PerdureError } from '../../errors.js';
import type { FileSystem } from './file-system.js';
import { MAX_SEGMENT_BYTES } from './paths.js';
import { hasExactly, twinKey } from './spelling.js';

/**
 * What must be escaped: characters that some system forbids, a `%` that looks like an escape, and a
 * final space, dot or `~`.
 */
const UNSAFE = /[\p{Cc}\p{Cs}"*/:<>?\\|]|%(?=[0-9A-Fa-f]{2}|[uU][dD]|~)|[ .~]$/gu;
const ESCAPE = /%([0-9A-F]{2})|%u(D[0-9A-F]{3})/g;
const DEVICE = /^(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\.|$)/i;
const STRAY =
  /^(\.|~\$|#.*#$|perdure-[0-9a-f]{16}\.|perdure\.(.*\.)?(lock|lease|intent)$|(@eaDir|#recycle|__MACOSX|\$RECYCLE\.BIN|lost\+found|Thumbs\.db|desktop\.ini|Icon\r)$)|~$/i;
const TWIN_SUFFIX = /%~[0-9a-f]{8}/;
const EMPTY = '%~empty';

/**
 * Whether a file or folder is not the user's data: it is hidden, was left by an editor, a file manager
 * or a file server, or is one of perdure's locks or staged files. An escaped name is never stray.
 */
export function isStray(segment: string): boolean {
  return STRAY.test(segment);
}

function escapeCharacter(character: string): string {
  const code = character.charCodeAt(0);
  return (code > 0xff ? '%u' : '%') + code.toString(16).toUpperCase().padStart(2, '0');
}

function escapeAnyLength(name: string): string {
  const segment = name.replace(UNSAFE, escapeCharacter) || EMPTY;
  const isReserved = isStray(segment) || DEVICE.test(segment);
  return isReserved ? escapeCharacter(segment) + segment.slice(1) : segment;
}

/** The segment for a name whose usual one would clash with a twin: `a%~1f3a9c2e.txt` beside `A.txt`. */
function withTwinSuffix(name: string): string {
  const segment = escapeAnyLength(name);
  const at = segment.length - extname(segment).length;
  const mark = crc32(segment).toString(16).padStart(8, '0');
  return `${segment.slice(0, at)}%~${mark}${segment.slice(at)}`;
}

function fits(segment: string): boolean {
  return Buffer.byteLength(segment) <= MAX_SEGMENT_BYTES;
}

function checked(segment: string): string {
  if (fits(segment)) return segment;
  throw new PerdureError(
    'PERDURE_LIMIT',
    `The name that starts with ${JSON.stringify(segment.slice(0, 30))} takes ${Buffer.byteLength(segment)} bytes on disk, and a file's name at most ${MAX_SEGMENT_BYTES}. Shorten it.`,
  );
}

/**
 * A name as one path segment that every system accepts: `a/b` becomes `a%2Fb`. Letter case is kept, so
 * the result may clash with a twin. For a new file use {@link newSegment} or {@link SegmentAllocator},
 * which prevent that. Throws `PERDURE_LIMIT` if it is too long.
 */
export function escapeName(name: string): string {
  return checked(escapeAnyLength(name));
}

/** The reverse of {@link escapeName}. A segment that escaping cannot have produced is returned as it is. */
export function unescapeName(segment: string): string {
  if (!segment.includes('%')) return segment;
  if (segment === EMPTY) return '';
  const name = segment
    .replace(TWIN_SUFFIX, '')
    .replace(ESCAPE, (_, low?: string, high?: string) =>
      String.fromCharCode(parseInt(low ?? high ?? '', 16)),
    );
  if (escapeAnyLength(name) === segment || withTwinSuffix(name) === segment) return name;
  // A disk that decomposes names forgets which Unicode form was given. The checksum after `%~`
  // shows which it was.
  const decomposed = name.normalize('NFD');
  return withTwinSuffix(decomposed).normalize() === segment ? decomposed : segment;
}

/** Chooses the segments for new names in one folder, so that no two of them are twins. */
export class SegmentAllocator {
  readonly #taken: Set<string>;

  constructor(existing: string[] = []) {
    this.#taken = new Set(existing.map(twinKey));
  }

  /**
   * The segment for a name that the folder does not have yet. `exists` asks the disk whether a segment
   * is taken.
   */
  add(name: string, exists?: (segment: string) => boolean): string {
    const isTaken = (each: string) => this.#taken.has(twinKey(each)) || exists?.(each);
    let segment = escapeName(name);
    if (isTaken(segment)) segment = checked(withTwinSuffix(name));
    if (isTaken(segment)) {
      throw new PerdureError(
        'PERDURE_EXISTS',
        `The name ${JSON.stringify(name)} clashes with another name in its folder. Choose another.`,
      );
    }
    this.#taken.add(twinKey(segment));
    return segment;
  }
}

/**
 * Finds the segment of an existing name in a folder. It is the escaped name or, if another program
 * made the file, the name itself.
 */
export function findSegment(fs: FileSystem, folder: string, name: string): string | undefined {
  const isThere = (segment: string) => fits(segment) && hasExactly(fs, folder, segment);
  const usual = escapeAnyLength(name);
  if (isThere(usual)) return usual;
  const isLiteral = name !== usual && /^[^/\0]+$/.test(name) && basename(name) === name;
  if (isLiteral && !isStray(name) && unescapeName(name) === name && isThere(name)) return name;
  return [withTwinSuffix(name)].find(isThere);
}

/** The segment to create for a name that {@link findSegment} does not find. Lists the folder. */
export function newSegment(fs: FileSystem, folder: string, name: string): string {
  return new SegmentAllocator(fs.stat(folder) ? fs.list(folder) : []).add(
    name,
    existsIn(fs, folder),
  );
}

/**
 * The `exists` for {@link SegmentAllocator.add}. Twins are not the only aliases: Windows also has
 * short names, such as `REPORT~1.TXT`.
 */
export function existsIn(fs: FileSystem, folder: string): (segment: string) => boolean {
  return (segment) => fs.stat(join(folder, segment)) !== undefined;
}
