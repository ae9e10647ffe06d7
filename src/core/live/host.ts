import type { Packed } from '../codec/format.js';
import type { TypeRegistry } from '../codec/types.js';
import type { Cell, Container, Node } from '../state/node.js';
import type { Edit } from '../state/operation.js';
import type { State } from '../state/state.js';
import type { Draft } from './draft.js';

/** What live values need from their owner, which is a store's engine or a document's mirror. */
export interface Host {
  readonly state: State;
  readonly types: TypeRegistry;
  readonly lateEdits: LateEditHooks;
  /** The open commit: the one that is being put together, if any. */
  readonly draft: Draft | undefined;
  /** If set, it is called with each node that is read. */
  readonly onRead?: (node: Node) => void;
  /** Blocks until the backend has accepted or refused every commit before the open one. */
  confirm?(): void;
  /** Applies the commits of other processes, at most once in a synchronous run. */
  catchUp(): void;
  /**
   * Runs `change` under the write lock and on the latest state, as one commit or as part of the open
   * one. If it throws, all that it did is undone.
   */
  write<T>(change: (draft: Draft) => T): T;
}

/**
 * How live values notify late-edits/, which saves or reports a change that the program makes to an
 * object after storing it.
 */
export interface LateEditHooks {
  /** Undefined if late edits are ignored. */
  readonly watches: WatchHooks | undefined;
  /** Undefined unless late edits are saved. */
  readonly links: LinkHooks | undefined;
  /** Called when `original` has been copied into a container. `item` is the encoded copy. */
  stored(original: object, container: Container, key: unknown, item: Packed): void;
  /**
   * Called before an edit is applied. `incoming` is the program's value that the edit will store.
   * `isMerge` is true if the edit saves a late edit.
   */
  beforeEdit(node: Node, edit: Edit, incoming?: unknown, isMerge?: boolean): void;
  /** Called when a live value has moved from one node to a copy of that node. */
  moved(from: Node, to: Node): void;
}

/** Each of these methods saves the late edits that its caller would otherwise miss. */
export interface LinkHooks {
  /** Counts the merges of late edits, so that a caller can tell their edits from its own. */
  readonly mergeCount: number;
  /**
   * Called before a node is read or changed. `isWhole` is true if all its children will be read.
   * Returns the node that has the value afterwards.
   */
  beforeAccess<N extends Node>(node: N, isWhole?: boolean): N;
  /**
   * Called after `beforeAccess`, with the key that will be used. `beforeAccess` may skip the
   * comparison of a big container, so this compares that one key.
   */
  beforeKey(node: Container, key: unknown): void;
  /** Called before a value is copied with all that it holds. */
  beforeCopy(node: Node): void;
  /**
   * Called when `object` is about to replace `cell`. If the cell is the object's linked copy, this
   * merges the object's changes into the cell, so that changes made through the live value are
   * kept. Returns true if that leaves nothing to store.
   */
  storeAgain(object: object, cell: Cell): boolean;
}

/** For objects that perdure hands out and whose changes it cannot save. */
export interface WatchHooks {
  /** Offers a copy of binary data, or a wrapped value's decoded instance, for watching. It may be skipped. */
  offer(kind: 'binary' | 'instance', object: object, node: Node): void;
  /** Stops watching an object whose changes have been saved or refused, and so need no warning. */
  ignore(object: object): void;
}
