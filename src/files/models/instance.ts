import type { PlainObject } from '../../core/codec/plain-object.js';
import { handleOf } from '../../core/live/handle.js';
import { invalid, PerdureError } from '../../errors.js';
import { type Keeper, Mirror } from '../documents/mirror.js';
import { joinProvenance, type Provenance, rebaseProvenance } from '../documents/provenance.js';
import { isSame } from '../documents/values.js';
import { textOf } from '../formats/text.js';
import type { Version } from './mapping.js';
import { type Content, isUnchanged } from './medium.js';
import { rebase } from './rebase.js';
import { keyTaken, type PathAndKey, type Repository } from './repository.js';

/** When an object is saved and reloaded: automatically (`live`), on request (`manual`), or never. */
export type Mode = 'live' | 'manual' | 'frozen';

/** What an instance needs from its model. */
export interface InstanceOwner {
  readonly repository: Repository;
  readonly mode: Mode;
  /** Called after an instance's path has changed. */
  moved(instance: ModelInstance, from: string): void;
}

/** The instances that this thread is changing right now. There are several if updates are nested. */
const changing: ModelInstance[] = [];

/**
 * The state behind one object of a model. It keeps the object in step with its file. The user holds
 * `mirror.live`, and the mirror calls `load` and `save` here.
 */
export class ModelInstance implements Keeper {
  pathAndKey: PathAndKey;
  readonly mirror: Mirror;
  readonly #owner: InstanceOwner;
  /** The file's content when it was last loaded or saved. `#saved` is the version that this content holds. */
  #content: Content;
  #saved: Version;
  /**
   * The version that the object shows. Under `manual` it can have unsaved changes, and its
   * provenance then refers to `#saved`.
   */
  #shown: Version;
  #exists = true;
  /** The medium's cache epoch when the file was last read. */
  #readEpoch = NaN;

  constructor(owner: InstanceOwner, pathAndKey: PathAndKey, content: Content, saved: Version) {
    const { types, blueprint } = owner.repository.mapping;
    this.pathAndKey = pathAndKey;
    this.#owner = owner;
    this.#content = content;
    this.#saved = saved;
    this.#shown = saved;
    this.mirror = new Mirror(this, types, blueprint.prototype);
  }

  /** The instance behind one of a model's objects. If `owner` is given, it must be that model's. */
  static of(object: unknown, owner?: InstanceOwner): ModelInstance | undefined {
    const host = handleOf(object)?.host;
    if (!(host instanceof Mirror && host.live === object && host.keeper instanceof ModelInstance)) {
      return undefined;
    }
    return owner && host.keeper.#owner !== owner ? undefined : host.keeper;
  }

  get name(): string {
    return this.pathAndKey.path;
  }

  load(): PlainObject {
    if (this.#owner.mode === 'live') this.refresh();
    return this.#shown.value;
  }

  exclusively<T>(step: () => T): T {
    this.#checkNotFrozen();
    if (this.#owner.mode !== 'live') return step();
    this.#checkNoOtherUpdate();
    changing.push(this);
    try {
      return this.#owner.repository.medium.exclusively(step);
    } finally {
      changing.pop();
    }
  }

  save(fields: PlainObject, getProvenance: () => Provenance | undefined): PlainObject {
    const { repository, mode } = this.#owner;
    if (mode === 'manual') {
      const version = repository.encode(this.name, fields, this.#shown, getProvenance());
      repository.pattern.pathValuesOf(version.value);
      const earlier = this.#shown.provenance;
      this.#shown = earlier
        ? { ...version, provenance: joinProvenance(earlier, version.provenance) }
        : version;
      return version.value;
    }
    if (!this.#exists) throw this.#gone('PERDURE_STALE');
    const version = repository.encode(this.name, fields, this.#shown, getProvenance());
    this.#commit(this.#pathAndKeyFor(version), this.#content, version);
    return this.#shown.value;
  }

  /** Reloads the file if it has changed, and returns whether it exists. If not, the last values stay. */
  refresh(): boolean {
    const epoch = this.#owner.repository.medium.cacheEpoch();
    if (epoch === this.#readEpoch) return this.#exists;
    const content = this.read();
    if (content && !isUnchanged(content, this.#content)) this.#loadContent(content);
    else if (content) this.#content.stamp = content.stamp;
    this.#readEpoch = epoch;
    return (this.#exists = content !== undefined);
  }

  /** Records that the file has just been read, so that it is not read again in this cache epoch. */
  noteFresh(): void {
    this.#readEpoch = this.#owner.repository.medium.cacheEpoch();
  }

  read(): Content | undefined {
    return this.#owner.repository.medium.read(this.name, this.#content);
  }

  isModified(): boolean {
    return !isUnchanged(this.read(), this.#content);
  }

  /** Loads the file's values, and discards unsaved changes. */
  reload(): void {
    this.#checkNotFrozen();
    const content = this.read();
    if (!content) throw this.#gone('PERDURE_NOT_FOUND');
    this.#loadContent(content);
  }

  /** Applies the unsaved changes to what the file holds now, and saves that. Recreates a deleted file. */
  flush(): void {
    this.#checkNotFrozen();
    this.#checkNoOtherUpdate();
    const { repository } = this.#owner;
    repository.medium.exclusively(() => {
      const read = this.read();
      const content = isUnchanged(read, this.#content) ? this.#content : read;
      const theirs = content ? repository.decode(this.pathAndKey, content) : this.#saved;
      // Encoding adds the defaults that the file lacks. Encode the base too, so that these do not
      // count as changes.
      const base = repository.encode(this.name, this.#saved.value, this.#saved);
      const isChanged = this.#shown.data !== this.#saved.data;
      const data = isChanged ? rebase(base.data, this.#shown.data, theirs.data) : theirs.data;
      const merged = repository.decode(this.pathAndKey, { data });
      const fields = {
        ...repository.mapping.withMemoryOnlyFields(merged.value, this.#shown.value),
      };
      for (const name of repository.pattern.fields) fields[name] = this.#shown.value[name];
      const version = repository.encode(this.name, fields, merged);
      const provenance = rebaseProvenance(theirs.data, this.#saved.data, this.#shown.provenance);
      this.#commit(this.#pathAndKeyFor(version), content, { ...version, provenance });
    });
  }

  /** Replaces all of the object's values with `fresh`, and saves. Call this inside `exclusively`. */
  replace(fresh: Version): void {
    this.#checkNotFrozen();
    this.#checkNoOtherUpdate();
    const version = this.#owner.repository.mapping.replace(this.#saved, fresh);
    this.#commit(this.pathAndKey, this.#content, version);
  }

  /**
   * Returns `this`, but throws if called inside this object's own `update`. The save at the end of the
   * update would undo any other save or load.
   */
  outsideUpdate(): this {
    if (!this.mirror.draft) return this;
    throw invalid('The file of an object cannot be saved or loaded inside its own update.');
  }

  getText(): string {
    const content = this.read();
    if (!content) throw this.#gone('PERDURE_NOT_FOUND');
    const bytes = content.bytes ?? this.#owner.repository.print(this.name, content.data ?? {});
    return textOf(bytes, this.name);
  }

  /** Replaces the file, even a broken one, with a text that fits the model. */
  setText(text: string): void {
    this.#checkNotFrozen();
    this.#checkNoOtherUpdate();
    const { repository } = this.#owner;
    const { medium } = repository;
    const bytes = Buffer.from(text);
    const parsed = { bytes };
    const { data } = repository.decode(this.pathAndKey, parsed);
    const content = medium.holdsText ? parsed : { data };
    medium.exclusively(() => medium.write(this.name, this.read(), content));
    this.#loadContent(content);
  }

  #loadContent(content: Content): void {
    const { repository } = this.#owner;
    this.#saved = repository.decode(this.pathAndKey, content);
    const { data, value } = this.#saved;
    this.#shown = {
      data,
      value: repository.mapping.withMemoryOnlyFields(value, this.#shown.value),
    };
    this.#content = content;
    this.#readEpoch = NaN;
  }

  /** The path for a version, which is new if a key field has changed. Throws if that path is taken. */
  #pathAndKeyFor(version: Version): PathAndKey {
    const { repository } = this.#owner;
    const { medium, pattern } = repository;
    const from = this.pathAndKey;
    const key = pattern.pathValuesOf(version.value);
    const to = isSame(key, pattern.pathValuesOf(this.#saved.value))
      ? from
      : repository.findOrChoose(key);
    if (to.path !== from.path && medium.read(to.path)) throw keyTaken(to.path);
    return to;
  }

  /** Saves `wanted` at `to`, and makes it the object's state. `old` is what the file holds now. */
  #commit(to: PathAndKey, old: Content | undefined, wanted: Version): void {
    const { repository } = this.#owner;
    const from = this.pathAndKey;
    const previous = { path: from.path, content: old ?? this.#content, isGone: !old };
    const { content, version } = repository.save(to, wanted, previous);
    const [lastContent, lastSaved, lastShown] = [this.#content, this.#saved, this.#shown];
    repository.medium.onRollBack?.(() => {
      if (this.#shown === version || this.#owner.mode === 'live') {
        return this.#become(from, lastContent, lastSaved, lastShown);
      }
      // An asynchronous write failed after the user had changed the object again. Keep those changes. The
      // object also includes what others had written to `old`, so make `old` the saved version. Otherwise
      // their edits would count as this object's unsaved changes.
      const shown = {
        ...this.#shown,
        provenance: joinProvenance(wanted.provenance, this.#shown.provenance),
      };
      this.#become(from, previous.content, repository.decode(from, previous.content), shown);
    });
    this.#become(to, content, version, version);
  }

  #become(pathAndKey: PathAndKey, content: Content, saved: Version, shown: Version): void {
    const { path } = this.pathAndKey;
    this.pathAndKey = pathAndKey;
    this.#content = content;
    this.#saved = saved;
    this.#shown = shown;
    this.#readEpoch = NaN;
    if (path !== pathAndKey.path) this.#owner.moved(this, path);
  }

  #checkNotFrozen(): void {
    if (this.#owner.mode !== 'frozen') return;
    throw new PerdureError(
      'PERDURE_READ_ONLY',
      `The object in ${this.name} is frozen. Define the model without frozen to change or reload it.`,
    );
  }

  /** Throws if the same file is being updated through another object, whose save would undo this one. */
  #checkNoOtherUpdate(): void {
    const { place } = this.#owner.repository.medium;
    for (const other of changing) {
      if (other === this || other.name !== this.name) continue;
      if (other.#owner.repository.medium.place !== place) continue;
      throw new PerdureError(
        'PERDURE_INVALID',
        `${this.name} is being updated through another object. Inside update, change only the object that is passed to your function.`,
      );
    }
  }

  #gone(code: 'PERDURE_STALE' | 'PERDURE_NOT_FOUND'): PerdureError {
    return new PerdureError(
      code,
      `${this.name} has been deleted or moved. Get the object again from its model, or bring the file back with fileOf(object).save().`,
    );
  }
}
