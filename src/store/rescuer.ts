import type { StoredFile } from '../bytes/stored-file.js';
import { attempt } from '../errors.js';
import { Cache } from '../state/cache.js';
import type { BadRead } from '../state/index/segment.js';
import { Replica } from '../state/replica.js';
import type { State } from '../state/state.js';

const REPLICA_CACHE_BYTES = 4 << 20;

/**
 * Finds values whose bytes turn out to be damaged. It reads the store a second time, as an open without
 * an index would, and keeps that state until the next snapshot has made it needless.
 */
export class Rescuer {
  /** By generation. */
  readonly #states = new Map<number, State>();

  /** A damaged index brings thousands of rows here, and finding a fallback lists the directory. */
  #last: { file: StoredFile; state: State } | undefined = undefined;

  readonly rescue = ({ file }: BadRead, upTo: number): State | undefined => {
    const last = this.#last;
    if (last?.file === file && last.state.storage.generation <= upTo) return last.state;
    let generation: number | undefined;
    attempt(() => (generation = file.findFallback(upTo)));
    if (generation === undefined) return undefined;
    const state = this.#states.get(generation) ?? this.#read(file, generation);
    this.#last = state && { file, state };
    return state;
  };

  forget(): void {
    for (const state of this.#states.values()) state.close();
    this.#states.clear();
    this.#last = undefined;
  }

  #read(file: StoredFile, generation: number): State | undefined {
    const replica = new Replica({ cache: new Cache(REPLICA_CACHE_BYTES) });
    try {
      file.readFallback(generation, replica);
    } catch {
      // The damage that was found first is the one to report.
      return void replica.state.close();
    }
    this.#states.set(generation, replica.state);
    return replica.state;
  }
}
