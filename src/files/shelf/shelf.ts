import { join } from 'node:path';
import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import { invalid, PerdureError, quote } from '../../errors.js';
import { ANYTHING, checkOptions, FUNCTION, oneOf, type Rule } from '../../options.js';
import { apartFrom, withFolderAccess } from '../../storage/disk/access.js';
import type { FileSystem } from '../../storage/disk/file-system.js';
import { MAX_SAVE_TRIES, WriteConflict } from '../documents/file.js';
import type { FormatOptions } from '../formats/format.js';
import { BIG_NUMBERS } from '../formats/json.js';
import { FORMAT_RULES } from '../formats/options.js';
import { check, type Problem } from './check.js';
import { Entry, type Meta } from './entry.js';
import { exists, notFound } from './errors.js';
import { checkedFileName } from './files.js';
import { type ExistingPath, Folders } from './folders.js';
import { type Layout, LAYOUT_FILE, mergeAndSaveLayout, type ShelfOptions } from './layout.js';
import { metadataFaults, missingLevelValues } from './level-values.js';
import { type EntryPlan, fieldsOf, plan } from './levels.js';
import { inherit, metadataThrough, withAssigned } from './metadata.js';
import { forEachMatch, searchFor } from './query.js';
import { entryRow, joinedRows, type Row, tablesIn } from './tables.js';
import { FolderVisit, type QueryOptions } from './walk.js';
import { ShelfWriter } from './writer.js';

/**
 * Selects entries: either the values that their fields and metadata must have, by plain or dotted
 * name, or a function that tests each entry.
 */
export type Query<M extends object = Meta> =
  Readonly<Record<string, unknown>> | ((entry: Entry<M>) => unknown);

/** The options of `table` and `tables`. The format options apply to the files that are read. */
export interface TableOptions<M extends object = Meta> extends FormatOptions, QueryOptions {
  /** Includes only the entries that `find` returns for this query. */
  where?: Query<M>;
}

const TABLE_RULES = { where: ANYTHING, onInvalid: ANYTHING, ...FORMAT_RULES };
const QUERY_RULES: Record<keyof QueryOptions, Rule> = {
  onInvalid: FUNCTION,
  bigNumbers: oneOf(...BIG_NUMBERS),
};

/** A shelf, as `openShelf` returns it: the root entry, with methods to create, query and check entries. */
export class Shelf<M extends object = Meta> extends Entry<M> {
  readonly #writer: ShelfWriter;
  readonly #folders: Folders;
  readonly #lockTimeoutMs: number;

  /** @internal */
  constructor(disk: FileSystem, root: string, options: ShelfOptions = {}) {
    const fs = withFolderAccess(disk, apartFrom(root), join(root, LAYOUT_FILE));
    if ((fs.details(root)?.kind ?? 'directory') !== 'directory')
      throw invalid(`${root} is a file. Give the path of a folder.`);
    const layout = mergeAndSaveLayout(fs, root, options);
    const writer = new ShelfWriter(new Folders(fs, root, layout, options));
    super(writer, []);
    this.#writer = writer;
    this.#folders = writer.folders;
    this.#lockTimeoutMs = options.lockTimeout ?? 30_000;
  }

  /** A copy of its layout. */
  get layout(): Layout {
    return structuredClone(this.#folders.layout);
  }

  /**
   * Creates an entry. The values for the layout's levels name its folders. The other values become
   * its metadata, which must satisfy the attributes. Throws `PERDURE_EXISTS` if the entry exists.
   */
  create(values: Readonly<Record<string, unknown>> = {}): Entry<M> {
    const { levels, freeFolders } = this.#folders.layout;
    if (!isPlainObject(values))
      throw invalid(`create needs an object of values, not ${quote(values)}.`);
    if (levels.length === 0)
      throw invalid(
        'This shelf has no levels. Give openShelf the option levels, or use shelf.entry(...names).',
      );
    const isMeta = ([name]: [string, unknown]) => !levels.some((level) => level.name === name);
    const changes = Object.fromEntries(Object.entries(values).filter(isMeta));
    const own = withAssigned(this.#folders.layout, {}, changes);
    // Another caller may take a generated name first. On a busy shelf that can happen many times,
    // and amounts to waiting for a lock. So give up only when the limit on tries and the timeout
    // have both been reached.
    const { fs, root } = this.#folders;
    const deadline = fs.now() + this.#lockTimeoutMs;
    for (let tries = 1; ; tries++) {
      const planned = plan(levels, values, this);
      const entry = this.entry(...planned.folders);
      const free = planned.folders.find((name) => freeFolders.includes(name));
      if (free) throw invalid(`${quote(free)} is one of the free folders. Choose another value.`);
      try {
        this.#writer.tryChange(planned.folders, {
          meta: (_, at) => this.#checkedMetadata(own, planned, at),
        });
        return entry;
      } catch (error) {
        if (!(error instanceof WriteConflict)) throw error;
        if (tries >= MAX_SAVE_TRIES && fs.now() >= deadline) throw neverFree(root, tries, error);
      }
    }
  }

  /**
   * The entries that match, sorted by name. A list in the metadata matches any of its elements, and
   * `null` matches a missing value. Without levels, every folder with metadata or files is an entry.
   */
  find(query: Query<M> = {}, options: QueryOptions = {}): Entry<M>[] {
    const entries: Entry<M>[] = [];
    this.#forEach(query, options, (visit) => entries.push(this.#entryAt(visit)));
    return entries;
  }

  /**
   * The entries that have every word in their names, their metadata, or what `stat` says of their
   * files. Case is ignored.
   */
  search(text: string, options: QueryOptions = {}): Entry<M>[] {
    if (typeof text !== 'string') throw invalid(`search needs text, not ${quote(text)}.`);
    const hasWords = searchFor(text);
    const entries: Entry<M>[] = [];
    this.#forEach({}, options, (visit) => hasWords(visit) && entries.push(this.#entryAt(visit)));
    return entries;
  }

  /**
   * Returns a row for each entry, with its fields, `path`, `files` and metadata. Given a file's
   * name, returns the rows of every such file instead, each with its entry's columns first. A
   * column whose name is taken gets a prefix, as in `meta.project` or `results.project`.
   */
  table(options?: TableOptions<M>): Row[];
  table(file: string | undefined, options?: TableOptions<M>): Row[];
  table(file?: string | TableOptions<M>, options: TableOptions<M> = {}): Row[] {
    if (isPlainObject(file)) return this.table(undefined, file);
    if (file === undefined) return this.#select(options, entryRow).found.flat();
    const { found, format } = this.#select(options, (visit) => visit);
    return joinedRows(found, checkedFileName(this.#folders, file), format);
  }

  /**
   * All tables at once: `table()` as `metadata`, and `table(name)` under the name of each CSV or TSV
   * file that an entry has.
   */
  tables(options: TableOptions<M> = {}): Record<string, Row[]> {
    const { found: visits, format } = this.#select(options, (visit) => visit);
    const tables: Record<string, Row[]> = { metadata: visits.flatMap(entryRow) };
    for (const [name, holders] of tablesIn(visits))
      tables[name] = joinedRows([...holders], name, format);
    return tables;
  }

  /**
   * Returns every problem: names and metadata that do not fit the layout, and empty folders. Throws
   * `PERDURE_NOT_FOUND` if the shelf's folder does not exist.
   */
  check(): Problem[] {
    if (!this.exists) throw notFound(`shelf ${this.path}`);
    return check(this.#folders);
  }

  /** Maps the entries that match `where` through `take`. Also returns the format options among `options`. */
  #select<T>(
    options: TableOptions<M>,
    take: (visit: FolderVisit) => T,
  ): { found: T[]; format: FormatOptions } {
    checkOptions(options, TABLE_RULES, `the table of ${this.path}`);
    const { where = {}, onInvalid, ...format } = options;
    const found: T[] = [];
    this.#forEach(where, { onInvalid, bigNumbers: format.bigNumbers }, (it) =>
      found.push(take(it)),
    );
    return { found, format };
  }

  #forEach(query: Query<M>, options: QueryOptions, found: (visit: FolderVisit) => unknown): void {
    checkOptions(options, QUERY_RULES);
    const root = new FolderVisit(this.#folders, options);
    if (isPlainObject(query)) return forEachMatch(root, query, found);
    if (typeof query !== 'function')
      throw invalid(`A query is an object of values or a function, not ${quote(query)}.`);
    forEachMatch(root, {}, (visit) => {
      const verdict = query(this.#entryAt(visit));
      if (verdict instanceof Promise)
        throw invalid('A query cannot be async. Call find() without it, and filter the result.');
      if (verdict) found(visit);
    });
  }

  #entryAt(visit: FolderVisit): Entry<M> {
    return new Entry(this.#writer, visit.names, { value: visit.meta, at: visit.cacheEpoch });
  }

  /**
   * Checks that the planned entry is new and satisfies the layout, and returns its own metadata. It
   * runs under the lock, so that it knows which folders exist and what the entry would inherit.
   */
  #checkedMetadata(
    given: PlainObject,
    { folders: names, shared, isAutomatic }: EntryPlan,
    { found }: ExistingPath,
  ): PlainObject {
    const { layout } = this.#folders;
    const folder = found[found.length - 1];
    if (found.length - 1 > shared) {
      if (isAutomatic) throw new WriteConflict(folder);
      throw exists(`The entry ${folder} is there already. Get it with find or entry.`);
    }
    const fields = fieldsOf(layout.levels, names);
    const own = withAssigned(layout, given, missingLevelValues(layout, fields, given));
    const meta = inherit(metadataThrough(this.#folders, found), own);
    const faults = metadataFaults(layout, fields, meta);
    if (faults.length > 0) throw invalid(`Cannot create the entry: ${faults.join('; ')}.`);
    return own;
  }
}

function neverFree(root: string, tries: number, cause: unknown): PerdureError {
  return new PerdureError(
    'PERDURE_LOCK_TIMEOUT',
    `Tried ${tries} times to create an entry in ${root}, and each time its folder was taken or removed first. Nothing was written. Try again, or raise lockTimeout.`,
    cause,
  );
}
