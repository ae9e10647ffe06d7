import { clearTimeout, setTimeout } from 'node:timers';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Collection } from '../state/collection.js';
import { collectionOf } from '../state/place.js';
import type { Engine } from './engine.js';
import type { CommitEvent } from './events.js';
import { Stagger } from './jitter.js';
import type { Wait } from './wait.js';

/** The function may also depend on what is in no collection, so any commit leads to a try in the end. */
const FIRST_DELAY_MS = 1000;
const LONGEST_DELAY_MS = 16_000;

interface Use {
  collection: Collection;
  wasEmpty: boolean;
  isChanged: boolean;
}

/**
 * Decides when `waitFor` tries a function again that takes a server's write lock, as `() => list.shift()`
 * does. Each such try holds up all writers for a round trip, so it is put off while the collections that
 * the function used are as they were.
 */
export class IdleWriter {
  readonly #engine: Engine;
  readonly #wait: Wait;
  readonly #stagger = new Stagger();
  /** The collections of the last try, by name. Undefined if it took no lock. */
  #used: Map<string, Use> | undefined;
  #hasMissedCommits = false;
  #isDueAnyway = false;
  #delayMs = FIRST_DELAY_MS;
  /** Whether it is a change to those collections that has called for the next try. */
  #isForChanges = false;
  #wake = () => {};

  constructor(engine: Engine, wait: Wait) {
    this.#engine = engine;
    this.#wait = wait;
  }

  get tookLock(): boolean {
    return this.#used !== undefined;
  }

  /** Makes one try, and notes what it used. */
  observe<T>(fn: () => T): T {
    const engine = this.#engine;
    const { lockCount, onRead } = engine;
    const used = new Map<string, Use>();
    const start = performance.now();
    engine.onRead = (node) => noteUse(used, collectionOf(node));
    try {
      return fn();
    } finally {
      engine.onRead = onRead;
      this.#used = engine.lockCount > lockCount ? used : undefined;
      if (this.#isForChanges) this.#stagger.noteMiss(performance.now() - start);
      this.#hasMissedCommits = this.#isDueAnyway = this.#isForChanges = false;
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
          const pauseMs = this.#stagger.nextPauseMs();
          if (pauseMs > 0) await this.#wait.for(sleep(pauseMs));
          if ((this.#isForChanges = this.#hasChanges())) return;
          continue;
        }
        if (this.#hasMissedCommits) timer ??= setTimeout(() => this.#endDelay(), this.#delayMs);
        await this.#wait.for(new Promise<void>((resolve) => (this.#wake = resolve)));
      }
    } finally {
      clearTimeout(timer);
    }
  }

  /** An item that has come and gone is no change. */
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

/** A value that has been removed lies in no collection. A try may catch up between two reads of one. */
function noteUse(used: Map<string, Use>, collection: Collection | undefined): void {
  if (!collection) return;
  const isEmpty = collection.root.size === 0;
  const use = used.get(collection.name);
  if (use) use.wasEmpty &&= isEmpty;
  else used.set(collection.name, { collection, wasEmpty: isEmpty, isChanged: false });
}
