import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import { PerdureError } from '../../errors.js';
import { isStray, unescapeName } from '../../storage/disk/names.js';
import type { Provenance } from '../documents/provenance.js';
import { isSame } from '../documents/values.js';
import type { AttachmentFiles } from './attachment-files.js';
import { FieldMismatch } from './blueprint.js';
import { checkCase, inCaseOf } from './ini-keys.js';
import type { Mapping, Version } from './mapping.js';
import type { Content, Medium } from './medium.js';
import type { ModelFormat } from './model-format.js';
import type { PathValues, Pattern, PatternLevel } from './pattern.js';
import { NO_TEXT, sourceTextIn } from './spellings.js';

/** An object's path, and the values of the key fields in that path. */
export interface PathAndKey {
  path: string;
  key: PathValues;
}

/** An object's file as it was last read, before a save. */
export interface PreviousFile {
  path: string;
  content: Content;
  /** The file has been deleted since. Its old text still supplies the comments and formatting. */
  isGone: boolean;
}

/**
 * Finds, reads, saves and removes the files of one model, in any {@link Medium}. It holds no objects in
 * memory: `ModelInstance` does that.
 */
export class Repository {
  readonly pattern: Pattern;
  readonly medium: Medium;
  readonly mapping: Mapping;
  readonly #format: ModelFormat;
  readonly #attachments: AttachmentFiles | undefined;

  constructor(
    pattern: Pattern,
    medium: Medium,
    mapping: Mapping,
    format: ModelFormat,
    attachments?: AttachmentFiles,
  ) {
    this.pattern = pattern;
    this.medium = medium;
    this.mapping = mapping;
    this.#format = format;
    this.#attachments = attachments;
  }

  /** The path of the object with this key. Undefined only if the object certainly does not exist. */
  find(key: PathValues): PathAndKey | undefined {
    const path = this.#descend(this.pattern.levels, key, false);
    return path === undefined ? path : { path, key };
  }

  /** The path that the object with this key has, or would get if it were created. */
  findOrChoose(key: PathValues): PathAndKey {
    return { path: this.#descend(this.pattern.levels, key, true) ?? '', key };
  }

  /** The paths whose keys have the `given` values, sorted. Paths that cannot match are not read. */
  list(given: PathValues): PathAndKey[] {
    const { levels } = this.pattern;
    const open = levels.findIndex((level) => level.fields.some((field) => !(field in given)));
    if (open < 0) return [this.find(given) ?? []].flat();
    const folder = this.#descend(levels.slice(0, open), given, false);
    if (folder === undefined) return [];
    const below = levels.slice(open);
    const filter = (segment: string, depth: number) => fits(below[depth], segment, { ...given });
    const found: PathAndKey[] = [];
    const fixed = below.map(({ fields, template }) => (fields.length === 0 ? template : undefined));
    for (const segments of this.medium.walk(folder, below.length, filter, fixed)) {
      const key = Object.assign({}, given);
      if (!segments.every((segment, depth) => fits(below[depth], segment, key))) continue;
      found.push({ path: segments.reduce((at, name) => this.medium.join(at, name), folder), key });
    }
    return found.sort((a, b) => (a.path < b.path ? -1 : 1));
  }

  /** Parses a path that a store reported as changed. Undefined if it does not match the pattern. */
  pathAndKeyOf(path: string): PathAndKey | undefined {
    const { levels } = this.pattern;
    const prefix = this.medium.join(this.medium.base, '');
    const segments = path.slice(prefix.length).split('/');
    const key = {};
    const isOwn = path.startsWith(prefix) && segments.length === levels.length;
    return isOwn && segments.every((name, i) => fits(levels[i], name, key))
      ? { path, key }
      : undefined;
  }

  /** Turns a file's content into an object. Throws `PERDURE_INVALID` if it is broken or does not fit. */
  decode({ path, key }: PathAndKey, content: Content): Version {
    const { bytes } = content;
    const data = bytes ? (content.data ??= this.parse(path, bytes)) : content.data;
    try {
      if (!isPlainObject(data)) throw new FieldMismatch('the entry must be a plain object');
      const sourceText =
        bytes && sourceTextIn(path, bytes, () => this.#format.parse(path, bytes).format);
      const value = this.mapping.read(data, key, sourceText ?? NO_TEXT);
      if (this.#format.name === 'ini') checkCase(this.mapping.blueprint, data, key, value);
      return { data, value };
    } catch (error) {
      throw asInvalid(error, path);
    }
  }

  /** Validates an object and makes the data to save for it. `where` names it in messages. */
  encode(where: string, fields: PlainObject, old?: Version, provenance?: Provenance): Version {
    try {
      return this.mapping.write(fields, old, provenance);
    } catch (error) {
      throw asInvalid(error, `Cannot save ${where}`);
    }
  }

  /**
   * Saves a version at `to`. If the `previous` file is at another path, it is moved. Call this
   * inside `medium.exclusively`.
   */
  save(
    to: PathAndKey,
    version: Version,
    previous?: PreviousFile,
  ): { content: Content; version: Version } {
    const { medium, mapping } = this;
    const from = previous?.path ?? to.path;
    const old = previous?.isGone ? undefined : previous?.content;
    const write = (data: PlainObject) => {
      // The provenance refers to the text that this save replaces, so the result has none.
      let saved: Version = { data, value: version.value };
      if (data !== version.data) {
        // New attachments have been given files, and the object must show their paths.
        const { value } = this.decode(to, { data });
        saved = { data, value: mapping.withMemoryOnlyFields(value, version.value) };
      }
      const content = this.#contentFor(to.path, data, previous?.content, version.provenance);
      if (old && to.path !== from) medium.move(from, to.path, old, content);
      else if (content !== old) medium.write(to.path, old, content);
      return { content, version: saved };
    };
    const { data } = version;
    const key = () => mapping.keyFrom(to.key);
    return (
      this.#attachments?.aroundSave({ from, to: to.path, key, old: old?.data, data }, write) ??
      write(data)
    );
  }

  /**
   * Removes files, even broken ones, and then their attachments. Returns the number of files. Call
   * this inside `medium.exclusively`.
   */
  remove(found: PathAndKey[]): number {
    let count = 0;
    const held = found.flatMap(({ path }) => {
      const content = this.medium.read(path);
      if (!content) return [];
      this.medium.remove(path);
      count++;
      return this.#attachments?.heldBy(content.bytes, (bytes) => this.parse(path, bytes)) ?? [];
    });
    this.#attachments?.release(held);
    return count;
  }

  parse(path: string, bytes: Buffer): PlainObject {
    let { data } = this.#format.parse(path, bytes);
    const sample = this.#iniSample();
    if (sample) data = inCaseOf(sample, data, sample);
    return this.#attachments?.fromReferences(path, data) ?? data;
  }

  print(path: string, data: PlainObject, old?: Buffer, provenance?: Provenance): Buffer {
    const sample = this.#iniSample();
    if (sample && old) data = inCaseOf(this.#format.parse(path, old).data, data, sample);
    return this.#format.print(path, this.#attachments?.toReferences(data) ?? data, old, provenance);
  }

  #iniSample(): PlainObject | undefined {
    return this.#format.name === 'ini' ? this.mapping.blueprint.sample : undefined;
  }

  /** The content to write for `data`. Returns `old` itself if it already holds that data. */
  #contentFor(path: string, data: PlainObject, old?: Content, provenance?: Provenance): Content {
    if (old && isSame(old.data, data)) return old;
    return this.medium.holdsText
      ? { bytes: this.print(path, data, old?.bytes, provenance), data }
      : { data };
  }

  /** Builds the path for a key. Unless `mayBeNew`, returns undefined if a part is known to be missing. */
  #descend(levels: PatternLevel[], key: PathValues, mayBeNew: boolean): string | undefined {
    const { medium } = this;
    let path = medium.base;
    for (const level of levels) {
      const name = level.nameFor(key);
      let segment = level.fields.length === 0 ? name : medium.findSegment(path, name);
      if (segment === undefined && !mayBeNew) return undefined;
      segment ??= medium.newSegment(path, name);
      path = medium.join(path, segment);
    }
    return path;
  }
}

/** Whether a stored name matches a level. Adds the values in the name to `key`. */
function fits(level: PatternLevel, segment: string, key: PathValues): boolean {
  if (level.fields.length === 0) return level.match(segment, key);
  return !isStray(segment) && level.match(unescapeName(segment), key);
}

function asInvalid(error: unknown, start: string): unknown {
  if (!(error instanceof FieldMismatch)) return error;
  return new PerdureError('PERDURE_INVALID', `${start}: ${error.message}.`, error.cause);
}

export function keyTaken(path: string): PerdureError {
  return new PerdureError(
    'PERDURE_EXISTS',
    `${path} exists already, and was left as it is. Choose another key, or get that object.`,
  );
}
