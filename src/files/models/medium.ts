import { isSameContent } from '../documents/file.js';
import { isSame } from '../documents/values.js';
import type { Fields } from '../../core/codec/plain-object.js';

/** What lay at a path when it was read: the bytes of a text, or else data. */
export interface Content {
  bytes?: Buffer;
  /** Filled in from the bytes when it is first needed. */
  data?: Fields;
  /** If two are defined and equal, so is the data. */
  stamp?: unknown;
}

export function isUnchanged(a: Content | undefined, b: Content | undefined): boolean {
  if (a === b || !a || !b) return a === b;
  return a.bytes ? isSameContent(a.bytes, b.bytes) : isSame(a.data, b.data);
}

/** Whether a walk goes on through a name, which is so many levels below where it began. */
export type Filter = (segment: string, depth: number) => boolean;

/** Where the objects of a model lie: in files, in a store, or in a user's storage. */
export interface Medium {
  /** The path of the pattern's fixed folders. */
  readonly base: string;
  /** The same for all media in which one path means one object. */
  readonly place: object;
  /** Whether it holds bytes, and not data. */
  readonly holdsText: boolean;
  /** What was read counts as unchanged while this stays the same. `NaN` never does. */
  cacheEpoch(): number;
  join(folder: string, segment: string): string;
  /** The segment under which a folder has a name. Undefined only if it surely has none. */
  findSegment(folder: string, name: string): string | undefined;
  /** The segment for a name that is new in a folder. */
  newSegment(folder: string, name: string): string;
  /**
   * The ways from a folder to all that lies `depth` levels below it. They may ignore `filter`, and
   * `fixed`, which has the name for each level that allows only one.
   */
  walk(folder: string, depth: number, filter: Filter, fixed: (string | undefined)[]): string[][];
  /** May give `known` back if that is still there. */
  read(path: string, known?: Content): Content | undefined;
  /** Runs `step` as the only writer, and again if someone who takes no lock got in between. */
  exclusively<T>(step: () => T): T;
  /** These three are called inside `exclusively`, with what was read there. */
  write(path: string, old: Content | undefined, content: Content): void;
  move(from: string, to: string, old: Content, content: Content): void;
  remove(path: string): void;
  /** Calls `undo` if the present change is taken back after it has been made. */
  onRollBack?(undo: () => void): void;
  /** Calls `changed` when these paths, or any, may have changed. Returns the function that stops. */
  watch?(changed: (paths?: string[]) => void): () => void;
}
