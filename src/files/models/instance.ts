import { type Keeper, Mirror } from '../documents/mirror.js';
import { joinProvenance, type Provenance, provenanceFrom } from '../documents/provenance.js';
import { isSame } from '../documents/values.js';
import type { Fields } from '../../core/codec/plain-object.js';
import { textOf } from '../formats/text.js';
import { handleOf } from '../../core/live/handle.js';
import { invalid, PerdureError } from '../../errors.js';
import { type PathAndKey, type Catalog, taken } from './repository.js';
import type { Version } from './mapping.js';
import { type Content, isUnchanged } from './medium.js';
import { rebase } from './rebase.js';

/** Whether an object follows its file both ways, only when told to, or not at all. */
export type Mode = 'live' | 'manual' | 'frozen';

/** What an instance needs from its model. */
export interface Owner {
  readonly catalog: Catalog;
  readonly mode: Mode;
  /** Told when an instance has got a new path. */
  moved(instance: Instance, from: string): void;
}

/** The live objects that this thread is in the midst of changing. */
const changing: Instance[] = [];

/** One object of a model, kept in step with its file. */
export class Instance implements Keeper {
  address: PathAndKey;
  readonly mirror: Mirror;
  readonly #owner: Owner;
  /** What was last loaded or saved. */
  #content: Content;
  #saved: Version;
  /** What the object shows. Under `manual` it can be ahead of what is saved, where its provenance starts. */
  #shown: Version;
  #exists = true;
  #readAt = NaN;

  constructor(owner: Owner, address: PathAndKey, content: Content, saved: Version) {
    const { types, blueprint } = owner.catalog.mapping;
    this.address = address;
    this.#owner = owner;
    this.#content = content;
    this.#saved = saved;
    this.#shown = saved;
    this.mirror = new Mirror(this, types, blueprint.prototype);
  }

  /** The instance behind an object that a model gave, if that is `owner` or none is named. */
  static of(object: unknown, owner?: Owner): Instance | undefined {
    const host = handleOf(object)?.host;
    if (!(host instanceof Mirror && host.live === object && host.keeper instanceof Instance)) {
      return undefined;
    }
    return owner && host.keeper.#owner !== owner ? undefined : host.keeper;
  }

  get name(): string {
    return this.address.path;
  }

  load(): Fields {
    if (this.#owner.mode === 'live') this.refresh();
    return this.#shown.value;
  }

  exclusively<T>(step: () => T): T {
    this.#checkNotFrozen();
    if (this.#owner.mode !== 'live') return step();
    this.#checkNoTwin();
    changing.push(this);
    try {
      return this.#owner.catalog.medium.exclusively(step);
    } finally {
      changing.pop();
    }
  }

  save(fields: Fields, follow: () => Provenance | undefined): Fields {
    const { catalog, mode } = this.#owner;
    if (mode === 'manual') {
      const version = catalog.encode(this.name, fields, this.#shown, follow());
      catalog.pattern.spell(version.value);
      const earlier = this.#shown.provenance;
      this.#shown = earlier
        ? { ...version, provenance: joinProvenance(earlier, version.provenance) }
        : version;
      return version.value;
    }
    if (!this.#exists) throw this.#gone('PERDURE_STALE');
    const version = catalog.encode(this.name, fields, this.#shown, follow());
    this.#commit(this.#addressFor(version), this.#content, version);
    return this.#shown.value;
  }

  /** Catches up with the file, and tells whether that exists. Without it the last values stay. */
  refresh(): boolean {
    const moment = this.#owner.catalog.medium.cacheEpoch();
    if (moment === this.#readAt) return this.#exists;
    const content = this.read();
    if (content && !isUnchanged(content, this.#content)) this.#adopt(content);
    else if (content) this.#content.stamp = content.stamp;
    this.#readAt = moment;
    return (this.#exists = content !== undefined);
  }

  /** Notes that the file has been read or written at this moment. */
  noteFresh(): void {
    this.#readAt = this.#owner.catalog.medium.cacheEpoch();
  }

  read(): Content | undefined {
    return this.#owner.catalog.medium.read(this.name, this.#content);
  }

  isModified(): boolean {
    return !isUnchanged(this.read(), this.#content);
  }

  /** Takes the file's values, and drops changes that were not saved. */
  reload(): void {
    this.#checkNotFrozen();
    const content = this.read();
    if (!content) throw this.#gone('PERDURE_NOT_FOUND');
    this.#adopt(content);
  }

  /** Saves what has changed since the last load on top of what the file holds, or makes the file. */
  flush(): void {
    this.#checkNotFrozen();
    this.#checkNoTwin();
    const { catalog } = this.#owner;
    catalog.medium.exclusively(() => {
      const read = this.read();
      const content = isUnchanged(read, this.#content) ? this.#content : read;
      const theirs = content ? catalog.decode(this.address, content) : this.#saved;
      // Written once more, so that a default that a change filled in does not count as changed.
      const base = catalog.encode(this.name, this.#saved.value, this.#saved);
      const isChanged = this.#shown.data !== this.#saved.data;
      const data = isChanged ? rebase(base.data, this.#shown.data, theirs.data) : theirs.data;
      const merged = catalog.decode(this.address, { data });
      const fields = { ...catalog.mapping.withUnsaved(merged.value, this.#shown.value) };
      for (const name of catalog.pattern.fields) fields[name] = this.#shown.value[name];
      const version = catalog.encode(this.name, fields, merged);
      const provenance = provenanceFrom(theirs.data, this.#saved.data, this.#shown.provenance);
      this.#commit(this.#addressFor(version), content, { ...version, provenance });
    });
  }

  /** Saves `fresh` in the place of all that the object has. Called inside `exclusively`. */
  replace(fresh: Version): void {
    this.#checkNotFrozen();
    this.#checkNoTwin();
    const version = this.#owner.catalog.mapping.replace(this.#saved, fresh);
    this.#commit(this.address, this.#content, version);
  }

  /** An update saves its own version at its end, which would undo any other. */
  outsideUpdate(): this {
    if (!this.mirror.draft) return this;
    throw invalid('The file of an object cannot be saved or loaded inside its own update.');
  }

  getText(): string {
    const content = this.read();
    if (!content) throw this.#gone('PERDURE_NOT_FOUND');
    const bytes = content.bytes ?? this.#owner.catalog.print(this.name, content.data ?? {});
    return textOf(bytes, this.name);
  }

  /** Replaces the file, even a broken one, with a text that fits the model. */
  setText(text: string): void {
    this.#checkNotFrozen();
    this.#checkNoTwin();
    const { catalog } = this.#owner;
    const { medium } = catalog;
    const bytes = Buffer.from(text);
    const parsed = { bytes };
    const { data } = catalog.decode(this.address, parsed);
    const content = medium.holdsText ? parsed : { data };
    medium.exclusively(() => medium.write(this.name, this.read(), content));
    this.#adopt(content);
  }

  #adopt(content: Content): void {
    const { catalog } = this.#owner;
    this.#saved = catalog.decode(this.address, content);
    const { data, value } = this.#saved;
    this.#shown = { data, value: catalog.mapping.withUnsaved(value, this.#shown.value) };
    this.#content = content;
    this.#readAt = NaN;
  }

  /** Where a version belongs. Throws if another object lies there. */
  #addressFor(version: Version): PathAndKey {
    const { catalog } = this.#owner;
    const { medium, pattern } = catalog;
    const from = this.address;
    const key = pattern.spell(version.value);
    const to = isSame(key, pattern.spell(this.#saved.value)) ? from : catalog.place(key);
    if (to.path !== from.path && medium.read(to.path)) throw taken(to.path);
    return to;
  }

  /** `old` is what the file holds now. */
  #commit(to: PathAndKey, old: Content | undefined, wanted: Version): void {
    const { catalog } = this.#owner;
    const from = this.address;
    const previous = { path: from.path, content: old ?? this.#content, isGone: !old };
    const { content, version } = catalog.save(to, wanted, previous);
    const [lastContent, lastSaved, lastShown] = [this.#content, this.#saved, this.#shown];
    catalog.medium.onRollBack?.(() => {
      if (this.#shown === version || this.#owner.mode === 'live') {
        return this.#become(from, lastContent, lastSaved, lastShown);
      }
      // A storage that is awaited can fail after further changes to the object, which must stay. The
      // object also has what others had written to `old`, which must not count as changes of its own.
      const shown = {
        ...this.#shown,
        provenance: joinProvenance(wanted.provenance, this.#shown.provenance),
      };
      this.#become(from, previous.content, catalog.decode(from, previous.content), shown);
    });
    this.#become(to, content, version, version);
  }

  #become(address: PathAndKey, content: Content, saved: Version, shown: Version): void {
    const { path } = this.address;
    this.address = address;
    this.#content = content;
    this.#saved = saved;
    this.#shown = shown;
    this.#readAt = NaN;
    if (path !== address.path) this.#owner.moved(this, path);
  }

  #checkNotFrozen(): void {
    if (this.#owner.mode !== 'frozen') return;
    throw new PerdureError(
      'PERDURE_READ_ONLY',
      `The object in ${this.name} is frozen. Define the model without frozen to change or reload it.`,
    );
  }

  /** An update's save would undo a change that was made meanwhile through another object. */
  #checkNoTwin(): void {
    const { place } = this.#owner.catalog.medium;
    for (const other of changing) {
      if (other === this || other.name !== this.name) continue;
      if (other.#owner.catalog.medium.place !== place) continue;
      throw new PerdureError(
        'PERDURE_INVALID',
        `${this.name} is being updated through another object. Inside update, change the object that it gives.`,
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
