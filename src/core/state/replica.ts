import type { FileOffset, Follower } from '../../storage/bytes/stored-file.js';
import type { SharedResources } from './index/storage.js';
import { restoreImage } from './restore.js';
import { State } from './state.js';

/**
 * A second copy of a store's state, for verifying or for rescuing damaged values. It gives no live
 * values to the program, so it can simply be replaced.
 */
export class Replica implements Follower {
  state: State;
  protected readonly resources: SharedResources;

  constructor(resources: SharedResources) {
    this.resources = resources;
    this.state = new State(resources);
  }

  restore(generation: number, chunks: Iterable<Buffer>, fileOffset?: FileOffset): void {
    this.replaceState(restoreImage(this.resources, generation, chunks, fileOffset));
  }

  apply(generation: number, payload: Buffer, fileOffset?: FileOffset): void {
    this.state.replay(generation, payload, fileOffset);
  }

  protected replaceState(state: State): void {
    this.state.close();
    this.state = state;
  }
}
