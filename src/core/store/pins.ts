import { randomBytes } from '../../storage/disk/paths.js';
import type { Backend, NamedLock } from '../../storage/backend.js';
import { tryOnce } from '../../storage/directory/locks.js';
import type { Reference } from '../state/references.js';

// Until a commit refers to a new attachment, only a pin tells its file from one that a dead process
// left. A pin is a named lock, so it dies with its holder. Its name is the first half of the ids of
// the attachments that it holds. If one is lost all the same, the commit is refused.

const PREFIX_DIGITS = 16;
/** An attachment that is never stored keeps the others of its pin on disk, so there are few. */
const MOST_IN_A_PIN = 256;

interface Pin {
  prefix: string;
  lock: NamedLock;
  ids: Set<string>;
  uses: number;
}

/** The references that this thread has made, by id, for as long as any attachment has them. */
const made = new Map<string, WeakRef<Reference>>();
/** One for the thread, so that it outlives every store whose attachments it waits for. */
const dropped = new FinalizationRegistry<{ pins: Pins; id: string }>(({ pins, id }) => {
  made.delete(id);
  pins.release(id);
});

/** The very object that was made for an attachment, if it is still there. Holding it keeps the pin. */
export function original(reference: Reference): Reference {
  return made.get(reference.id)?.deref() ?? reference;
}

/** The attachments that one engine has made and not yet committed. */
export class Pins {
  readonly #backend: Backend;
  readonly #byPrefix = new Map<string, Pin>();
  #latest: Pin | undefined;

  constructor(backend: Backend) {
    this.#backend = backend;
  }

  /** A new id, pinned until it is released. */
  newId(): string {
    const isFull = !this.#latest?.ids.size || this.#latest.uses >= MOST_IN_A_PIN;
    const pin = (this.#latest = isFull || !this.#latest ? this.#newPin() : this.#latest);
    const id = pin.prefix + randomHex();
    pin.ids.add(id);
    pin.uses++;
    return id;
  }

  /** Releases an id once the program has let go of its reference. */
  releaseAfter(reference: Reference): void {
    made.set(reference.id, new WeakRef(reference));
    dropped.register(reference, { pins: this, id: reference.id });
  }

  has(id: string): boolean {
    return this.#byPrefix.get(prefixOf(id))?.ids.has(id) ?? false;
  }

  release(id: string): void {
    const pin = this.#byPrefix.get(prefixOf(id));
    if (!pin?.ids.delete(id) || pin.ids.size > 0) return;
    this.#byPrefix.delete(pin.prefix);
    pin.lock.close();
  }

  /** Whether any thread or process may be about to commit this attachment. */
  isPinned(id: string): boolean {
    if (this.#byPrefix.has(prefixOf(id))) return this.has(id);
    const lock = this.#lock(prefixOf(id));
    lock?.close();
    return !lock;
  }

  close(): void {
    for (const { lock } of this.#byPrefix.values()) lock.close();
    this.#byPrefix.clear();
    this.#latest = undefined;
  }

  #newPin(): Pin {
    const prefix = randomHex();
    const lock = this.#lock(prefix);
    // Only a sweep for dead holders' files can have taken a name that is this new.
    if (!lock) return this.#newPin();
    const pin = { prefix, lock, ids: new Set<string>(), uses: 0 };
    this.#byPrefix.set(prefix, pin);
    return pin;
  }

  #lock(prefix: string): NamedLock | undefined {
    const lock = this.#backend.namedLock(`\0attachments ${prefix}`);
    return tryOnce(lock) ? lock : undefined;
  }
}

const prefixOf = (id: string) => id.slice(0, PREFIX_DIGITS);
const randomHex = () => randomBytes(PREFIX_DIGITS / 2).toString('hex');
