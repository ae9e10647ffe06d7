import { ignoreErrors } from '../../errors.js';
import type { StoredFile } from '../../storage/bytes/stored-file.js';
import { Cache } from '../state/cache.js';
import type { Rescue } from '../state/index/storage.js';
import { Replica } from '../state/replica.js';
import { run } from '../state/run.js';
import type { State } from '../state/state.js';

const REPLICA_CACHE_BYTES = 4 << 20;

/**
 * Recovers values whose bytes, or whose rows in the index file, turn out to be damaged. It reads
 * the store into a second state, as an open without an index file would, and keeps that state until
 * the next snapshot or reload.
 */
export class Rescuer {
  /** The second states, by generation. */
  readonly #states = new Map<number, State>();
  /**
   * The last failure to read a second state. It is remembered until the run ends, since thousands
   * of values may need the same state in that run.
   */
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
