import { clearTimeout, setTimeout } from 'node:timers';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Collection, collectionOf } from '../state/collection.js';
import type { Engine } from './engine.js';
import type { CommitEvent } from './events.js';
import { Jitter } from './jitter.js';
import type { Wait } from './wait.js';

/**
 * The function given to `waitFor` may also depend on things outside the collections that it used.
 * So even an unrelated commit leads to a retry, after this delay. The delay doubles each time.
 */
const FIRST_DELAY_MS = 1000;
const LONGEST_DELAY_MS = 16_000;

interface CollectionUse {
  collection: Collection;
  wasEmpty: boolean;
  isChanged: boolean;
}

/**
 * Limits how often `waitFor` retries a function that takes a server's write lock, as
 * `() => list.shift()` does. Each try holds up all writers for a round trip, so the next try is put
 * off while the collections that the function used are unchanged.
 */
export class RetryThrottle {
  readonly #engine: Engine;
  readonly #wait: Wait;
  readonly #jitter = new Jitter();
  /** The collections that the last try used, by name. Undefined if it took no lock. */
  #used: Map<string, CollectionUse> | undefined;
  #hasMissedCommits = false;
  #isDueAnyway = false;
  #delayMs = FIRST_DELAY_MS;
  /** Whether a change to those collections is the reason for the next try. */
  #isTryDueToChanges = false;
  #wake = () => {};

  constructor(engine: Engine, wait: Wait) {
    this.#engine = engine;
    this.#wait = wait;
  }

  get tookLock(): boolean {
    return this.#used !== undefined;
  }

  /** Calls `fn`, and records which collections it used. */
  observe<T>(fn: () => T): T {
    const engine = this.#engine;
    const { lockCount, onRead } = engine;
    const used = new Map<string, CollectionUse>();
    const start = performance.now();
    engine.onRead = (node) => noteUse(used, collectionOf(node));
    try {
      return fn();
    } finally {
      engine.onRead = onRead;
      this.#used = engine.lockCount > lockCount ? used : undefined;
      if (this.#isTryDueToChanges) this.#jitter.noteMiss(performance.now() - start);
      this.#hasMissedCommits = this.#isDueAnyway = this.#isTryDueToChanges = false;
    }
  }

  noteCommit({ changes, local }: CommitEvent): void {
    this.#hasMissedCommits = true;
    this.#isDueAnyway ||= local;
    for (const { collection, type } of changes) {
      const used = this.#used?.get(collection);
      if (used) used.isChanged = true;
      this.#isDueAnyway ||= type === 'reset' || type === 'create' || type === 'drop';
    }
    this.#wake();
  }

  async untilWorthTrying(): Promise<void> {
    let timer: NodeJS.Timeout | undefined;
    try {
      while (!this.#isDueAnyway) {
        if (this.#hasChanges()) {
          const pauseMs = this.#jitter.nextPauseMs();
          if (pauseMs > 0) await this.#wait.for(sleep(pauseMs));
          if ((this.#isTryDueToChanges = this.#hasChanges())) return;
          continue;
        }
        if (this.#hasMissedCommits) timer ??= setTimeout(() => this.#endDelay(), this.#delayMs);
        await this.#wait.for(new Promise<void>((resolve) => (this.#wake = resolve)));
      }
    } finally {
      clearTimeout(timer);
    }
  }

  /**
   * A collection that was empty and is empty again counts as unchanged: another consumer has taken
   * the item.
   */
  #hasChanges(): boolean {
    return [...(this.#used?.values() ?? [])].some(
      ({ collection, wasEmpty, isChanged }) =>
        isChanged && !(wasEmpty && collection.root.size === 0),
    );
  }

  #endDelay(): void {
    this.#delayMs = Math.min(2 * this.#delayMs, LONGEST_DELAY_MS);
    this.#isDueAnyway = true;
    this.#wake();
  }
}

/**
 * `collection` is undefined for a removed value. A try may catch up between two reads of a
 * collection, so `wasEmpty` must hold at every read.
 */
function noteUse(used: Map<string, CollectionUse>, collection: Collection | undefined): void {
  if (!collection) return;
  const isEmpty = collection.root.size === 0;
  const use = used.get(collection.name);
  if (use) use.wasEmpty &&= isEmpty;
  else used.set(collection.name, { collection, wasEmpty: isEmpty, isChanged: false });
}
