import type { Mutex } from 'async-mutex';
import { checkHoldings } from '../../core/live/holdings.js';
import { invalid } from '../../errors.js';
import { loadPackage } from '../../storage/disk/packages.js';
import { WriteConflict } from '../documents/file.js';
import { contentFrom, textFor } from './custom-medium.js';
import { KeyValueMedium } from './key-value-medium.js';
import type { Content, Filter, Medium } from './medium.js';
import type { AsyncModelStorage } from './options.js';

const MOST_READS_AT_ONCE = 16;
/** Limits the restarts of a step. A step that asks for a new path each time would never finish. */
const MOST_STARTS = 10_000;

/** One mutex for each storage, so that this thread's writes to it run one at a time. */
const mutexes = new WeakMap<AsyncModelStorage, Mutex>();

/** The state of one call of the model: what it has fetched, and the writes that it has queued. */
interface ModelCall {
  contents: Map<string, Content | undefined>;
  listings: Map<string, string[]>;
  writes: (() => unknown)[];
  undos: (() => void)[];
}

/** Thrown to interrupt a step that needs data which has not been fetched. `fetch` gets that data. */
class NotFetched extends Error {
  readonly fetch: () => Promise<unknown>;

  constructor(fetch: () => Promise<unknown>) {
    super('The storage has to be read first.');
    this.fetch = fetch;
  }
}

/**
 * Lets the synchronous code of a model work on an asynchronous storage.
 *
 * That code runs as a step, which sees only what has been fetched so far. When the step asks for
 * more, it is interrupted by {@link NotFetched}, and restarted once the data has arrived. Its
 * writes are queued, and made after it has finished.
 */
export class AsyncMedium extends KeyValueMedium implements Medium {
  readonly holdsText = true;
  readonly #storage: AsyncModelStorage;
  #currentCall: ModelCall | undefined;

  constructor(storage: AsyncModelStorage, base: string) {
    super(storage, base);
    this.#storage = storage;
  }

  /** Runs a step that only reads. */
  async reading<T>(step: () => T): Promise<T> {
    return await this.#run(step);
  }

  /** Runs a step that may write. Runs it again if the storage refuses a write as out of date. */
  async writing<T>(step: () => T): Promise<T> {
    const storage = this.#storage;
    const mutex = mutexes.get(storage) ?? new (loadPackage('async-mutex').Mutex)();
    mutexes.set(storage, mutex);
    const run = () => this.#runUntilSaved(step);
    return await mutex.runExclusive(() => storage.exclusively?.(run) ?? run());
  }

  cacheEpoch(): number {
    return NaN;
  }

  walk(folder: string, depth: number, filter: Filter): string[][] {
    const { listings } = this.#call();
    const prefix = this.prefixOf(folder);
    const paths = listings.get(prefix);
    if (!paths) {
      throw new NotFetched(async () => {
        const found = [];
        for await (const path of await this.#storage.list(prefix)) found.push(path);
        listings.set(prefix, found);
      });
    }
    const matches = this.segmentsBelow(paths, folder, depth).filter((segments) =>
      segments.every(filter),
    );
    // The caller will read all of these. Fetching one per restart would take quadratic time.
    this.#ensureFetched(matches.map((segments) => prefix + segments.join('/')));
    return matches;
  }

  read(path: string): Content | undefined {
    this.#ensureFetched([path]);
    return this.#call().contents.get(path);
  }

  exclusively<T>(step: () => T): T {
    return step();
  }

  write(path: string, old: Content | undefined, content: Content): void {
    const text = textFor(path, content);
    this.#call().writes.push(async () => {
      const isWritten = await this.#storage.write(path, text, old?.bytes?.toString());
      if (isWritten === false) throw new WriteConflict(path);
    });
  }

  move(from: string, to: string, _old: Content, content: Content): void {
    if (this.#storage.move) {
      this.#call().writes.push(() => this.#storage.move?.(from, to, textFor(to, content)));
    } else {
      this.write(to, undefined, content);
      this.remove(from);
    }
  }

  remove(path: string): void {
    this.#call().writes.push(() => this.#storage.remove(path));
  }

  onRollBack(undo: () => void): void {
    this.#call().undos.push(undo);
  }

  /** The asynchronous form of `retryOnConflict`. It invalidates no caches, since each try fetches anew. */
  async #runUntilSaved<T>(step: () => T): Promise<T> {
    for (let tries = 1; ; tries++) {
      try {
        return await this.#run(step);
      } catch (error) {
        if (!(error instanceof WriteConflict) || !error.mayRetry(tries)) throw error;
      }
    }
  }

  async #run<T>(step: () => T): Promise<T> {
    const call: ModelCall = { contents: new Map(), listings: new Map(), writes: [], undos: [] };
    for (let starts = 1; ; starts++) {
      try {
        const result = this.#during(call, step);
        for (const write of call.writes) {
          checkHoldings();
          await write();
        }
        return result;
      } catch (error) {
        call.writes = [];
        for (const undo of call.undos.splice(0).reverse()) undo();
        if (!(error instanceof NotFetched)) throw error;
        if (starts === MOST_STARTS) {
          throw invalid(
            `A call of a model has read its storage ${MOST_STARTS} times, and still asks for new paths. Nothing was written. Make sure that the values in the path do not change when the call is repeated.`,
          );
        }
        await error.fetch();
      }
    }
  }

  #during<T>(call: ModelCall, step: () => T): T {
    const outer = this.#currentCall;
    this.#currentCall = call;
    try {
      return step();
    } finally {
      this.#currentCall = outer;
    }
  }

  #ensureFetched(paths: string[]): void {
    const { contents } = this.#call();
    const missing = paths.filter((path) => !contents.has(path));
    if (missing.length === 0) return;
    // The readers share one iterator, so each path is read by one of them.
    const queue = missing.values();
    const readOn = async () => {
      for (const path of queue) contents.set(path, contentFrom(await this.#storage.read(path)));
    };
    throw new NotFetched(() => Promise.all(missing.slice(0, MOST_READS_AT_ONCE).map(readOn)));
  }

  #call(): ModelCall {
    if (this.#currentCall) return this.#currentCall;
    throw invalid(
      "fileOf cannot wait for this object's storage. Await the model's save(object) or load(object).",
    );
  }
}
