import { basename, join, resolve } from 'node:path';
import { Readable } from 'node:stream';
import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import { invalid, quote } from '../../errors.js';
import {
  checkFunction,
  checkOptions,
  pathFrom,
  type Rule,
  WAIT_RULES,
  type WaitOptions,
} from '../../options.js';
import { wholeCharacters } from '../../storage/bytes/whole-characters.js';
import { escapeName } from '../../storage/disk/names.js';
import { readWhole, withWriteErrors } from '../../storage/disk/replace.js';
import { StagedFile } from '../../storage/disk/staged-file.js';
import { StreamedFile } from '../../storage/disk/streamed-file.js';
import { invalidateCaches } from '../documents/epoch.js';
import { Mirror } from '../documents/mirror.js';
import type { Description, FormatOptions } from '../formats/format.js';
import { FORMAT_RULES } from '../formats/options.js';
import { decodeFile, describeFile, encodeFile } from '../formats/registry.js';
import { browse } from './completion.js';
import { chunksOf, copy } from './copy.js';
import { noFile, notFound } from './errors.js';
import {
  checkedFileName,
  checkedName,
  type FileName,
  filesIn,
  findFile,
  nameToWrite,
} from './files.js';
import type { Folders } from './folders.js';
import { type CachedMetadata, MetadataKeeper } from './keeper.js';
import { fieldsOf, type LevelFields } from './levels.js';
import { withEntryLock } from './locks.js';
import { withAssigned } from './metadata.js';
import { outline, toHtml, toText, type ViewOptions } from './view.js';
import type { FileChange, ShelfWriter, StagingTarget } from './writer.js';

/** Metadata whose shape has not been declared. */
export type Meta = Record<string, unknown>;

/**
 * An entry with its children as properties, as in `shelf.browse.batch_1.meta`. A child hides a member
 * of the same name. Data files are properties too, and are read at each access. They never hide a
 * member or a child, and this type does not declare them.
 */
export type Browser<M extends object = Meta> = Entry<M> & { readonly [child: string]: Browser<M> };

/** Metadata to save together with a file. Either all of it is saved, or nothing. */
export interface PutOptions<M = Meta> {
  /** Assigned to the entry's metadata. Its other keys stay. */
  meta?: Partial<M>;
  /** Assigned to the file's own metadata: see `fileMeta`. Its other keys stay. */
  fileMeta?: Meta;
}

/** The options of `add`. */
export interface AddOptions<M = Meta> extends PutOptions<M> {
  /** The name of the copy. By default, that of the source. */
  name?: string;
}

/** The result of `stat`. For a table it also has `columns` and `rows`, and for an array `shape`. */
export interface FileStat extends Description {
  name: string;
  path: string;
  /** In bytes. */
  size: number;
  modified: Date;
  /** The format that its extension selects, or `'bytes'`. */
  format: string;
}

/** A data file that is to be written. `names` lead from the root to its folder. */
type FileToWrite = FileChange & { names: string[] };

const META: Rule = [isPlainObject, 'an object'];
const PUT_RULES = { meta: META, fileMeta: META };
const NAME: Rule = [(name) => typeof name === 'string', 'text'];

/** A folder in a shelf, with metadata, data files and child entries. It need not exist yet. */
export class Entry<M extends object = Meta> implements Iterable<Entry<M>> {
  readonly #writer: ShelfWriter;
  readonly #folders: Folders;
  readonly #names: readonly string[];
  readonly #cached: CachedMetadata | undefined;
  #mirror: Mirror | undefined;

  /** @internal */
  constructor(writer: ShelfWriter, names: readonly string[], cached?: CachedMetadata) {
    this.#writer = writer;
    this.#folders = writer.folders;
    this.#names = names;
    this.#cached = cached;
  }

  /** The entry's name as you gave it. The folder's name on disk may be an escaped form of it. */
  get name(): string {
    return this.#names.at(-1) ?? basename(this.#folders.root);
  }

  /** The names from the root down to it: `shelf.entry(...entry.names)` is this entry. */
  get names(): string[] {
    return [...this.#names];
  }

  /** The absolute path of its folder. */
  get path(): string {
    const { found, missing } = this.#folders.locate(this.#names);
    return join(found.at(-1) ?? this.#folders.root, ...missing.map(escapeName));
  }

  /** Whether its folder exists. The first write creates it. */
  get exists(): boolean {
    return this.#folder() !== undefined;
  }

  /** The value of each level of the layout, read from the folder names in the entry's path. */
  get fields(): LevelFields {
    return fieldsOf(this.#folders.layout.levels, this.#names);
  }

  /**
   * Its live metadata, with the keys that it inherits from the entries above it. Every change is saved at
   * once to the entry's own metadata file. Assigning an object replaces the whole content of that file.
   */
  get meta(): M {
    this.#mirror ??= new Mirror(
      new MetadataKeeper(this.#writer, this.#names, { cached: this.#cached }),
    );
    // `M` is not checked at run time.
    return this.#mirror.live as M;
  }

  set meta(value: M) {
    this.#checkMeta(value);
    const meta = () => withAssigned(this.#folders.layout, {}, value as PlainObject);
    this.#writer.commit(this.#names, { meta });
  }

  /** Sets several keys of its metadata in one write, and makes the entry if it is not there. */
  assign(meta: Partial<M>): this {
    this.#checkMeta(meta);
    return this.#commit(undefined, { meta });
  }

  /**
   * The live metadata of one data file, saved like `meta`. It stays when the file is replaced, and goes
   * when the file is removed. `T` is not checked at run time.
   */
  fileMeta<T extends object = Meta>(name: string): T {
    const { subfolders, name: file } = this.#find(name);
    const names = [...this.#names, ...subfolders];
    return new Mirror(new MetadataKeeper(this.#writer, names, { file })).live as T;
  }

  /** Its children and data files as properties, for tab completion in the REPL. */
  get browse(): Browser<M> {
    // The properties are known only at run time.
    return browse(this) as Browser<M>;
  }

  /** The entry below this one at these names, such as `entry('batch', 3)`. Creates nothing on disk. */
  entry(...names: (string | number)[]): Entry<M> {
    const checked = names.map((name) => checkedName(this.#folders, name));
    return new Entry(this.#writer, [...this.#names, ...checked]);
  }

  /** Its children, in name order. */
  *[Symbol.iterator](): Iterator<Entry<M>> {
    for (const { name } of this.#folders.list(this.#folder()).folders)
      yield new Entry(this.#writer, [...this.#names, name]);
  }

  /** The names of its data files, sorted, followed by those in the layout's `dataFolders`. */
  files(): string[] {
    return filesIn(this.#folders, this.#folders.list(this.#folder())).map(({ name }) => name);
  }

  /** Saves a value in the format of the name's extension, and replaces any file of that name atomically. */
  put(name: string, value: unknown, options: PutOptions<M> & FormatOptions = {}): this {
    const file = this.#target(name);
    const shown = join(this.#folders.root, ...[...file.names, file.name].map(escapeName));
    checkOptions(options, { ...PUT_RULES, ...FORMAT_RULES }, shown);
    const { meta, fileMeta, ...format } = options;
    const bytes = encodeFile(shown, value, format);
    return this.#save({ ...file, mayReplace: true }, { meta, fileMeta }, ({ staged, access }) =>
      new StagedFile(this.#folders.fs, staged, access).finish([bytes]),
    );
  }

  /** As `put`, for bytes or text of any size. If the source fails, nothing changes. */
  async putStream(
    name: string,
    source: AsyncIterable<Uint8Array | string> | Iterable<Uint8Array | string>,
    options: PutOptions<M> = {},
  ): Promise<this> {
    checkOptions(options, PUT_RULES);
    const file = this.#target(name);
    const write = <T>(step: () => T) =>
      withWriteErrors(join(this.#folders.root, ...file.names, file.name), step);
    const { staged, access } = write(() => this.#writer.stage(file.names, file.name));
    let sink: StagedFile | undefined;
    try {
      const open = (sink = write(() => new StagedFile(this.#folders.fs, staged, access)));
      for await (const part of wholeCharacters(ArrayBuffer.isView(source) ? [source] : source))
        write(() => open.append(bytesOf(part)));
      write(() => open.finish());
      return this.#commit({ ...file, staged, mayReplace: true }, options);
    } finally {
      sink?.close();
      this.#writer.unstage(this.#names, staged);
    }
  }

  /** Copies a file or folder in, whole or not at all. A folder becomes a child. Throws if the name is taken. */
  add(path: string | URL, options: AddOptions<M> = {}): this {
    checkOptions(options, { ...PUT_RULES, name: NAME });
    const { fs } = this.#folders;
    const source = resolve(pathFrom(path));
    if (!fs.stat(source)) throw notFound(`file or folder ${source}`);
    if (options.fileMeta && this.#folders.isFolder(source))
      throw invalid(
        `${source} is a folder, which takes no fileMeta. Set its meta once it is added.`,
      );
    const file = this.#target(options.name ?? basename(source));
    return this.#save(file, options, ({ staged }) => copy(fs, source, staged));
  }

  /** Reads a data file in the format of its extension. `T` is not checked at run time. */
  get<T = unknown>(name: string, options?: FormatOptions): T {
    const { path } = this.#find(name);
    if (options !== undefined) checkOptions(options, FORMAT_RULES, path);
    return decodeFile(path, readWhole(this.#folders.fs, path) ?? this.#absent(name), options) as T;
  }

  /** Streams a data file's bytes. If the file is replaced meanwhile, the stream still gives the old content. */
  stream(name: string): Readable {
    const file = new StreamedFile(this.#folders.fs, this.#find(name).path);
    return Readable.from(chunksOf(file), { objectMode: false }).once('close', () => file.close());
  }

  /** A data file's size, time and format, and details such as its columns, without loading its value. */
  stat(name: string, options?: FormatOptions): FileStat {
    const { fs } = this.#folders;
    const { path } = this.#find(name);
    if (options !== undefined) checkOptions(options, FORMAT_RULES, path);
    const { size, modifiedNs } = fs.details(path) ?? this.#absent(name);
    const described = describeFile(fs, path, options) ?? this.#absent(name);
    return { ...described, name, path, size, modified: new Date(Number(modifiedNs / 1_000_000n)) };
  }

  /** Removes a data file with its own metadata. Returns whether it was there. */
  remove(name: string): boolean {
    const file = this.#target(name);
    return this.#writer.remove(file.names, file.name);
  }

  /** Removes the entry with all its files and children. Returns whether it was there. */
  delete(): boolean {
    return this.#writer.delete(this.#names);
  }

  /**
   * Runs `fn` while no other task or process is inside `withLock` for this entry of this shelf. The
   * lock is advisory: reads and writes outside `withLock` do not wait for it.
   */
  async withLock<T>(fn: (lost: AbortSignal) => T, options: WaitOptions = {}): Promise<Awaited<T>> {
    checkFunction(fn, 'withLock');
    checkOptions(options, WAIT_RULES);
    return await withEntryLock(this.#folders, this.#names, fn, options);
  }

  /** Its children and files, drawn as a tree in text. No data file is opened. */
  view(options?: ViewOptions): string {
    return toText(outline(this.#folders, this.#names, options));
  }

  /** As `view`, but as an HTML fragment that also shows columns and shapes. Notebooks call it automatically. */
  toHTML(options?: ViewOptions): string {
    return toHtml(outline(this.#folders, this.#names, options, true));
  }

  /** @internal */
  [Symbol.for('nodejs.util.inspect.custom')](depth: number): string {
    // An entry that is nested in another value, such as a list of results, prints only its names.
    return depth < 2 ? `Entry ${quote(this.#names.join('/'))}` : this.view();
  }

  /** @internal For Deno's kernel. */
  [Symbol.for('Jupyter.display')](): Record<string, string> {
    return { 'text/plain': this.view(), 'text/html': this.toHTML() };
  }

  /** @internal For IJavascript. */
  _toHtml(): string {
    return this.toHTML();
  }

  #checkMeta(meta: unknown): void {
    if (!isPlainObject(meta))
      throw invalid(`The metadata of ${this.path} must be a plain object, not ${quote(meta)}.`);
  }

  #folder(): string | undefined {
    return this.#folders.folderOf(this.#names);
  }

  #find(name: string): FileName & { path: string } {
    const folder = this.#folder();
    const file = folder && findFile(this.#folders, folder, checkedFileName(this.#folders, name));
    // Drop cached metadata, so that metadata that is read after this file is not older than the file.
    invalidateCaches();
    return file || this.#absent(name);
  }

  #absent(name: string): never {
    throw noFile(name, this.path);
  }

  #target(name: string): FileToWrite {
    const file = nameToWrite(this.#folders, this.#names, checkedFileName(this.#folders, name));
    checkedName(this.#folders, file.name);
    return { ...file, names: [...this.#names, ...file.subfolders] };
  }

  #save(file: FileToWrite, options: PutOptions<M>, fill: (stage: StagingTarget) => void): this {
    return withWriteErrors(join(this.#folders.root, ...file.names, file.name), () => {
      const stage = this.#writer.stage(file.names, file.name);
      try {
        fill(stage);
        return this.#commit({ ...file, staged: stage.staged }, options);
      } finally {
        this.#writer.unstage(this.#names, stage.staged);
      }
    });
  }

  #commit(file: FileChange | undefined, { meta, fileMeta }: PutOptions<M>): this {
    const { layout } = this.#folders;
    this.#writer.commit(this.#names, {
      file: file && {
        ...file,
        meta: fileMeta && ((own) => withAssigned(undefined, own, fileMeta)),
      },
      meta: isPlainObject(meta) ? (own) => withAssigned(layout, own, meta) : undefined,
    });
    return this;
  }
}

function bytesOf(part: unknown): Uint8Array {
  if (typeof part === 'string') return Buffer.from(part);
  if (ArrayBuffer.isView(part)) return Buffer.from(part.buffer, part.byteOffset, part.byteLength);
  throw invalid(`putStream takes a stream of bytes or text, and this one gave ${quote(part)}.`);
}
