import type { TypeRegistry } from '../codec/types.js';
import type { Node } from '../state/node.js';
import type { State } from '../state/state.js';
import type { Draft } from './draft.js';
import type { LateEdits } from './late-edits/index.js';

/** What live values need from whatever keeps them. */
export interface Host {
  readonly state: State;
  readonly types: TypeRegistry;
  readonly lateEdits: LateEdits;
  /** The commit that is being put together, if one is. */
  readonly draft: Draft | undefined;
  /** While this is set, it is told of each node that is read. */
  readonly onRead?: (node: Node) => void;
  /** Blocks until the state holds no commit that may yet be undone, but for the open one. */
  confirm?(): void;
  /** Brings the state up to date, at most once in a run of code. */
  catchUp(): void;
  /**
   * Runs `change` alone and on the latest state, as one commit or as part of the open one. If it
   * throws, all that it did is undone.
   */
  write<T>(change: (draft: Draft) => T): T;
}
