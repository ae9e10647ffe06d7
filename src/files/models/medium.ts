import type { PlainObject } from '../../core/codec/plain-object.js';
import { isSameContent } from '../documents/file.js';
import { isSame } from '../documents/values.js';

/** What a medium holds at a path: the bytes of a text or, in a store, the data itself. */
export interface Content {
  bytes?: Buffer;
  /** If there are bytes, this is parsed from them when it is first needed. */
  data?: PlainObject;
  /** A cheap test for equality: two contents with the same defined stamp hold the same data. */
  stamp?: unknown;
}

export function isUnchanged(a: Content | undefined, b: Content | undefined): boolean {
  if (a === b || !a || !b) return a === b;
  return a.bytes ? isSameContent(a.bytes, b.bytes) : isSame(a.data, b.data);
}

/** Whether `walk` should follow a segment. `depth` is 0 for the names in the starting folder. */
export type Filter = (segment: string, depth: number) => boolean;

/**
 * The storage behind a model: files, a store, or a storage that the user supplies. All look like
 * files in folders. A segment is one name in a path as the medium stores it, with any escapes.
 */
export interface Medium {
  /** The path of the pattern's fixed folders. */
  readonly base: string;
  /** Identifies the underlying storage. In two media with the same `place`, a path means the same file. */
  readonly place: object;
  /** True if contents are bytes, and false if they are data. */
  readonly holdsText: boolean;
  /** Cached content is valid for as long as this number stays the same. `NaN` means no caching. */
  cacheEpoch(): number;
  join(folder: string, segment: string): string;
  /** The segment under which `folder` stores `name`. Undefined only if it certainly has no such name. */
  findSegment(folder: string, name: string): string | undefined;
  /** The segment for a name that is new in a folder. */
  newSegment(folder: string, name: string): string;
  /**
   * Lists everything that is `depth` levels below `folder`, each as its segments from that folder
   * on. `filter` and `fixed` are hints, which a medium may ignore. `fixed` has the name of each
   * level that has no placeholder.
   */
  walk(folder: string, depth: number, filter: Filter, fixed: (string | undefined)[]): string[][];
  /** Undefined if there is no such file. May return `known` itself if the content is unchanged. */
  read(path: string, known?: Content): Content | undefined;
  /**
   * Runs `step` as the only writer. Runs it again if someone without the lock, such as an editor,
   * changed the file meanwhile.
   */
  exclusively<T>(step: () => T): T;
  /** `write`, `move` and `remove` are called inside `exclusively`. `old` is what was read there. */
  write(path: string, old: Content | undefined, content: Content): void;
  move(from: string, to: string, old: Content, content: Content): void;
  remove(path: string): void;
  /** Calls `undo` if the current write is rolled back later, as by a transaction that fails. */
  onRollBack?(undo: () => void): void;
  /**
   * Calls `changed` with the paths that may have changed, or without paths if any may have. Returns
   * a function that stops watching.
   */
  watch?(changed: (paths?: string[]) => void): () => void;
}
