import { crc32 } from 'node:zlib';
import { type Encoder, sourceOf, withEncoder } from '../codec/encoder.js';
import type { TypeRegistry } from '../codec/types.js';
import type { Warning } from '../errors.js';
import type { Collection } from '../state/collection.js';
import type { Child } from '../state/node.js';
import { collectionOf, describePlace, statusOf } from '../state/place.js';
import { afterRun } from './run.js';

/** Which of the objects that could be edited in vain are watched. */
export type LateEditMode = 'sample' | 'all' | 'off';

const ADVICE = {
  original:
    'was changed after it was stored, and the store holds a copy without that change. Change the live value instead: get it back with get(), or store it with getOrInsert(), which returns it',
  binary: 'was read as a copy and then changed, so the change is not saved. Assign the copy back',
  instance:
    'was changed outside its mutators, so the change is not saved. List the method that changes it in the mutators of its type',
};

type Kind = keyof typeof ADVICE;

interface Watch {
  kind: Kind;
  /** Where the stored value lies. */
  place: Child;
  fingerprint: string;
  /** A big object is held weakly, so that watching it does not double the memory it takes. */
  object: { deref(): object | undefined };
}

const ALWAYS_WATCHED = 32;
const SAMPLE_EVERY = 128;
const SAMPLES_KEPT = 64;
const HELD_BYTES = 64 << 10;

/** Notices changes to objects that look as if they were stored, and are not. */
export class LateEdits {
  readonly #mode: LateEditMode;
  readonly #types: TypeRegistry;
  readonly #warn: (warning: Warning) => void;
  readonly #offers = new WeakMap<Collection, Record<Kind, number>>();
  readonly #byObject = new WeakMap<object, Watch>();
  readonly #watched = new Set<Watch>();
  readonly #samples: Watch[] = [];
  readonly #ofThisRun = new Set<Watch>();

  constructor(mode: LateEditMode, types: TypeRegistry, warn: (warning: Warning) => void) {
    this.#mode = mode;
    this.#types = types;
    this.#warn = warn;
  }

  /** Counts an object that was stored at or below `near`, and tells whether to `watch` it. */
  wants(kind: Kind, object: object, near: Child): boolean {
    const collection = this.#mode !== 'off' && collectionOf(near);
    if (!collection) return false;
    if (this.#watchOf(object)) return true;
    const count = ++this.#countsOf(collection)[kind];
    return this.#isKept(count) || count % SAMPLE_EVERY === 0;
  }

  /** Says that `object`, which is wanted, now equals what is stored at `place`. */
  watch(kind: Kind, object: object, place: Child): void {
    const { fingerprint, bytes } = this.#measure(object);
    const known = this.#watchOf(object);
    if (known) return this.#checkAfterRun(Object.assign(known, { kind, place, fingerprint }));
    const held = bytes > HELD_BYTES ? new WeakRef(object) : holding(object);
    const watch = { kind, place, fingerprint, object: held };
    this.#byObject.set(object, watch);
    this.#watched.add(watch);
    this.#checkAfterRun(watch);
    const collection = collectionOf(place);
    if (collection && this.#isKept(this.#countsOf(collection)[kind])) return;
    if (this.#samples.push(watch) > SAMPLES_KEPT) this.#forget(this.#samples.shift());
  }

  /** Offers an object that may differ from what is stored already, so an older watch must stand. */
  offer(kind: Kind, object: object, place: Child): void {
    const known = this.#watchOf(object);
    if (known) this.#checkAfterRun(known);
    else if (this.wants(kind, object, place)) this.watch(kind, object, place);
  }

  /** Stops watching an object whose changes have been refused, and so are no secret. */
  ignore(object: object): void {
    this.#forget(this.#byObject.get(object));
  }

  /** Looks at everything that is watched, for edits that were made after an `await`. */
  checkAll(): void {
    for (const watch of this.#watched) this.#check(watch);
  }

  #watchOf(object: object): Watch | undefined {
    const watch = this.#byObject.get(object);
    return watch && this.#watched.has(watch) ? watch : undefined;
  }

  #isKept(count: number): boolean {
    return count <= ALWAYS_WATCHED || this.#mode === 'all';
  }

  #countsOf(collection: Collection): Record<Kind, number> {
    let counts = this.#offers.get(collection);
    if (!counts) this.#offers.set(collection, (counts = { original: 0, binary: 0, instance: 0 }));
    return counts;
  }

  #checkAfterRun(watch: Watch): void {
    if (this.#ofThisRun.size === 0) {
      afterRun(() => {
        const watches = [...this.#ofThisRun];
        this.#ofThisRun.clear();
        for (const each of watches) this.#check(each);
      });
    }
    this.#ofThisRun.add(watch);
  }

  #check(watch: Watch): void {
    const object = this.#watched.has(watch) ? watch.object.deref() : undefined;
    if (!object || statusOf(watch.place) !== 'stored') return this.#forget(watch);
    if (this.#measure(object).fingerprint === watch.fingerprint) return;
    this.#forget(watch);
    const message = `The value at ${describePlace(watch.place)} ${ADVICE[watch.kind]}.`;
    this.#warn({ code: 'PERDURE_LATE_EDIT', message });
  }

  #forget(watch: Watch | undefined): void {
    if (!watch) return;
    this.#watched.delete(watch);
    // One is left, so that the check after this run is not asked for twice.
    if (this.#ofThisRun.size > 1) this.#ofThisRun.delete(watch);
  }

  #measure(object: object): { fingerprint: string; bytes: number } {
    return withEncoder((encoder) => {
      encoder.start(this.#types, undefined, 0).intercept = skipLive;
      try {
        encoder.value(object);
      } catch {
        return { fingerprint: 'not storable', bytes: 0 };
      }
      const bytes = encoder.out.length;
      return { fingerprint: `${bytes}:${crc32(encoder.out.view())}`, bytes };
    });
  }
}

/** Writes `nil` for a live value, whose changes are saved and so are no late edits. */
function skipLive(object: object, encoder: Encoder): boolean {
  if (!sourceOf(object)) return false;
  encoder.out.primitive(null);
  return true;
}

function holding(object: object): Watch['object'] {
  return { deref: () => object };
}
