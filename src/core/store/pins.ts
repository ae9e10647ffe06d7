import type { Backend, NamedLock } from '../../storage/backend.js';
import { tryOnce } from '../../storage/directory/locks.js';
import { randomBytes } from '../../storage/disk/paths.js';
import type { AttachmentReference } from '../state/attachment-reference.js';

// Until a commit refers to a new attachment, its file looks like one that a dead process left
// behind. A pin protects it from removal. A pin is a named lock, so it ends when its holder dies.
// Each pin has a random prefix, and covers all attachments whose ids start with it. If a file is
// removed all the same, the commit that stores it is refused.

const PREFIX_DIGITS = 16;
/** One attachment that is never stored keeps all the files of its pin on disk, so a pin covers only a few. */
const MAX_IDS_PER_PIN = 256;

interface Pin {
  prefix: string;
  lock: NamedLock;
  ids: Set<string>;
  idsIssued: number;
}

/** The references that this thread has created, by id, for as long as any `Attachment` holds them. */
const canonicalReferences = new Map<string, WeakRef<AttachmentReference>>();
/**
 * Releases an id when its reference is garbage collected. There is one registry for the whole
 * thread, so that it outlives every store.
 */
const dropped = new FinalizationRegistry<{ pins: Pins; id: string }>(({ pins, id }) => {
  canonicalReferences.delete(id);
  pins.release(id);
});

/**
 * The reference object that was created with the attachment, if it still exists. Holding that
 * object keeps the pin.
 */
export function canonicalReference(reference: AttachmentReference): AttachmentReference {
  return canonicalReferences.get(reference.id)?.deref() ?? reference;
}

/** Pins the attachments that one engine has created and not yet committed. */
export class Pins {
  readonly #backend: Backend;
  readonly #byPrefix = new Map<string, Pin>();
  #latest: Pin | undefined;

  constructor(backend: Backend) {
    this.#backend = backend;
  }

  /** A new id, pinned until it is released. */
  newId(): string {
    const isFull = !this.#latest?.ids.size || this.#latest.idsIssued >= MAX_IDS_PER_PIN;
    const pin = (this.#latest = isFull || !this.#latest ? this.#newPin() : this.#latest);
    const id = pin.prefix + randomHex();
    pin.ids.add(id);
    pin.idsIssued++;
    return id;
  }

  /** Releases the id when this reference is garbage collected. */
  releaseAfter(reference: AttachmentReference): void {
    canonicalReferences.set(reference.id, new WeakRef(reference));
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
    // The name is new, so only a clean-up of dead holders' lock files can be holding it.
    if (!lock) return this.#newPin();
    const pin = { prefix, lock, ids: new Set<string>(), idsIssued: 0 };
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
