import { isUtf8 } from 'node:buffer';
import { checkHoldings } from '../../core/live/holdings.js';
import { invalid, PerdureError, quote } from '../../errors.js';
import { cacheEpoch, invalidateCaches } from '../documents/epoch.js';
import { KeyValueMedium } from './key-value-medium.js';
import type { Content, Medium } from './medium.js';
import type { ModelStorage } from './options.js';

const POLL_MS = 250;

/**
 * The storages whose `exclusively` is running. A nested write does not call it again, so a storage's
 * `exclusively` need not be reentrant.
 */
const entered = new WeakSet<ModelStorage>();

/** The medium for a synchronous {@link ModelStorage} that the user supplies. */
export class CustomMedium extends KeyValueMedium implements Medium {
  readonly holdsText = true;
  readonly cacheEpoch = cacheEpoch;
  readonly #storage: ModelStorage;

  constructor(storage: ModelStorage, base: string) {
    super(storage, base);
    this.#storage = storage;
  }

  walk(folder: string, depth: number): string[][] {
    return this.segmentsBelow(
      checkNotPromise(this.#storage.list(this.prefixOf(folder)), 'list'),
      folder,
      depth,
    );
  }

  read(path: string): Content | undefined {
    return contentFrom(checkNotPromise(this.#storage.read(path), 'read'));
  }

  exclusively<T>(step: () => T): T {
    const storage = this.#storage;
    const isOutermost = !entered.has(storage);
    invalidateCaches();
    entered.add(storage);
    try {
      const checked = () => (checkHoldings(), step());
      if (!isOutermost || !storage.exclusively) return checked();
      return checkNotPromise(storage.exclusively(checked), 'exclusively');
    } finally {
      if (isOutermost) entered.delete(storage);
      invalidateCaches();
    }
  }

  write(path: string, _old: unknown, content: Content): void {
    checkNotPromise(this.#storage.write(path, textFor(path, content)), 'write');
  }

  move(from: string, to: string, _old: Content, content: Content): void {
    if (this.#storage.move) {
      return checkNotPromise(this.#storage.move(from, to, textFor(to, content)), 'move');
    }
    this.write(to, undefined, content);
    this.remove(from);
  }

  remove(path: string): void {
    checkNotPromise(this.#storage.remove(path), 'remove');
  }

  watch(changed: () => void): () => void {
    if (this.#storage.watch) return this.#storage.watch(() => changed());
    const timer = setInterval(changed, POLL_MS);
    return () => clearInterval(timer);
  }
}

/** Checks the result of a storage's `read`, and turns it into content. */
export function contentFrom(text: unknown): Content | undefined {
  if (text === undefined || text === null) return undefined;
  if (typeof text === 'string') return { bytes: Buffer.from(text) };
  throw invalid(`The storage's read must give a string or undefined, not ${quote(text)}.`);
}

/** The text to pass to a storage's `write`. Binary content is refused, because a string would corrupt it. */
export function textFor(path: string, { bytes }: Content): string {
  if (bytes && isUtf8(bytes)) return bytes.toString();
  throw new PerdureError(
    'PERDURE_UNSUPPORTED',
    `Cannot save ${path}: a storage of your own holds only texts. Use a format such as .json or .yml.`,
  );
}

function checkNotPromise<T>(result: T, method: string): T {
  if (!(result instanceof Promise)) return result;
  throw invalid(
    `The storage's ${method} gave a promise, which an assignment cannot wait for. Make it synchronous, or use defineAsyncModel.`,
  );
}
