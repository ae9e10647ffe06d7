// What the parts of an engine (syncer, compactor, events and so on) know of it. A part that needs more
// extends `EngineCore` in its own file, so that no part imports engine.ts.
import type { Backend } from '../../storage/backend.js';
import type { TypeRegistry } from '../codec/types.js';
import type { Draft } from '../live/draft.js';
import type { State } from '../state/state.js';
import type { Configuration } from './configuration.js';
import type { Warnings } from './warnings.js';

export interface EngineCore {
  readonly configuration: Configuration;
  readonly backend: Backend;
  readonly state: State;
  readonly types: TypeRegistry;
  readonly warnings: Warnings;
  /** The commit that is being put together. Undefined outside a transaction. */
  readonly draft: Draft | undefined;
  /** The number of the last commit that the state includes. */
  readonly generation: number;
  readonly isClosed: boolean;
  /** Throws `PERDURE_CLOSED` if the engine is closed. */
  checkOpen(): void;
  /** As `checkOpen`, and throws `PERDURE_READ_ONLY` if the engine may not write. */
  checkWritable(): void;
  /** Reads the commits that others have made. Does nothing inside a transaction. */
  refresh(): void;
  /** Runs `step` under the write lock. `step` must not commit, and no transaction may be open. */
  exclusively<T>(step: () => T): T;
}

/** What compaction and the upkeep of the index need to know about a commit. */
export interface CommitSummary {
  /** The size of the payload. 0 if the commit changed nothing, and so was not written. */
  bytes: number;
  /** How much smaller the commit made the live data. Negative if the data grew. */
  freedBytes: number;
  /** Whether it may use the disk space that is reserved for removals: see drain.ts. */
  isRemoval: boolean;
}
