import type { StoredFile } from '../../storage/bytes/stored-file.js';
import { ignoreErrors } from '../../errors.js';
import { Cache } from '../state/cache.js';
import type { Rescue } from '../state/index/storage.js';
import { Replica } from '../state/replica.js';
import { run } from '../state/run.js';
import type { State } from '../state/state.js';

const REPLICA_CACHE_BYTES = 4 << 20;

/**
 * Finds values whose bytes, or places in the index, turn out to be damaged. It reads the store a second
 * time, as an open without an index would, and keeps that state until a snapshot or a reload makes it needless.
 */
export class Rescuer {
  /** By generation. */
  readonly #states = new Map<number, State>();
  /** A failure stands for the rest of its run of code, in which thousands of values may ask again. */
  #failure: { generation: number; inRun: number; error: unknown } | undefined = undefined;

  readonly rescue: Rescue = (file, upTo) => {
    let generation: number | undefined;
    ignoreErrors(() => (generation = file.findFallback(upTo)));
    if (generation === undefined) return undefined;
    return this.#states.get(generation) ?? this.#read(file, generation);
  };

  forget(): void {
    for (const state of this.#states.values()) state.close();
    this.#states.clear();
  }

  #read(file: StoredFile, generation: number): State {
    const failure = this.#failure;
    if (failure?.generation === generation && failure.inRun === run.id) throw failure.error;
    const replica = new Replica({ cache: new Cache(REPLICA_CACHE_BYTES) });
    try {
      file.readFallback(generation, replica);
    } catch (error) {
      replica.state.close();
      this.#failure = { generation, inRun: run.id, error };
      throw error;
    }
    this.#states.set(generation, replica.state);
    return replica.state;
  }
}
