import { inspect, type InspectOptions } from 'node:util';
import { PerdureError } from '../../errors.js';
import { type Encoder, SOURCE, sourceOf } from '../codec/encoder.js';
import { describePlace, originFor, statusOf } from '../state/ancestry.js';
import { encodeValue } from '../state/encode.js';
import type { Container, Node } from '../state/node.js';
import { plain } from '../state/plain.js';
import type { Host } from './host.js';
import type { Movable } from './moves.js';
import { Mutation } from './mutation.js';
import { noteAllPositions } from './positions.js';

/**
 * Ties a collection's handle to its root. Unlike a live value, a collection can be closed, and never
 * moves.
 */
export interface Anchor {
  /** The collection's root, up to date. Throws if the collection is closed or gone. */
  root(): Container;
  /** True if `root()` is known to throw. */
  readonly isGone?: boolean;
  /** The prototype of a root that is an object, if it is not `Object.prototype`. It is not stored. */
  readonly prototype?: object;
}

type ChangeCallback<N extends Node, T, A, B> = (mutation: Mutation<N>, a: A, b: B) => T;

/**
 * Connects a live value or a collection to the node that it shows. For an object or array, the handle
 * is also the proxy's handler. Both `node` and `host` change when the value moves: see moves.ts.
 */
export abstract class Handle<N extends Node = Node> implements Movable {
  host: Host;
  /** The object that the program holds. */
  abstract readonly live: object;
  readonly anchor: Anchor | undefined;
  /** Further handles of the same node. They moved here when the node already had this handle. */
  aliases: Handle[] | undefined = undefined;
  /** Properties with symbol keys, which are not stored: see symbol-keys.ts. */
  symbolKeys: object | undefined = undefined;

  node: N;

  constructor(host: Host, node: N, anchor?: Anchor) {
    this.host = host;
    this.node = node;
    this.anchor = anchor;
  }

  get hasOwnState(): boolean {
    const hasKeys = ({ symbolKeys }: Handle) =>
      symbolKeys && Reflect.ownKeys(symbolKeys).length > 0;
    return [this, ...(this.aliases ?? [])].some(hasKeys);
  }

  /** Libraries such as Vue wrap each object that they read in a proxy, but skip one that has this tag. */
  get [Symbol.toStringTag](): string {
    return 'Handle';
  }

  /** An ordinary value for `console.log` to show, with at most `limit` children filled in. */
  abstract preview(limit: number): unknown;

  /** Returns the node, after catching up with other processes and with late edits. */
  read(): N {
    // A collection's root is always of the kind that its handle was made for.
    if (this.anchor) this.node = this.anchor.root() as Node as N;
    else this.host.catchUp();
    const { node } = this;
    this.host.onRead?.(node);
    if (this.anchor || !node.link) return node;
    this.host.lateEdits.links?.beforeAccess(node);
    return this.node;
  }

  /** As `read`, for a caller that will go over all of the node's children. */
  readAll(): N {
    if (this.read().link) this.host.lateEdits.links?.beforeAccess(this.node, true);
    return this.node;
  }

  /** As `read`, for a caller that will use one key or index. */
  readAt(this: Handle<N & Container>, key: unknown): N {
    const node = this.read();
    if (!node.link) return node;
    this.host.lateEdits.links?.beforeKey(node, key);
    return this.node;
  }

  /** As `read`, for a caller that will copy the node and all that it holds. */
  #readDeep(): N {
    const node = this.read();
    const { links } = this.host.lateEdits;
    if (!links) return node;
    links.beforeCopy(node);
    return this.anchor ? this.read() : this.node;
  }

  /**
   * Runs the changes of one call as one commit, or only in memory if this thread has removed the
   * value. `a` and `b` are passed on to `use`, so that the most frequent calls need not allocate a
   * closure.
   */
  change<T, A, B>(use: ChangeCallback<N, T, A, B>, a?: A, b?: B): T {
    if (!this.anchor && this.status() === 'removed') return use(new Mutation(this), a as A, b as B);
    const { draft } = this.host;
    if (draft) return draft.runOrUndo(changeNow<N, T, A, B>, this, use, a, b);
    return changeInOwnCommit(this, use, a as A, b as B);
  }

  /**
   * Whether the value is stored, removed or stale. If it is not stored, this first blocks until
   * earlier commits are confirmed, since a refused commit would undo its removal.
   */
  status(): ReturnType<typeof statusOf> {
    if (statusOf(this.node) === 'stored') return 'stored';
    this.host.confirm?.();
    return statusOf(this.node);
  }

  writeTo(encoder: Encoder, isElement: boolean): void {
    const node = this.#readDeep();
    if (isElement) originFor(node);
    noteAllPositions(node);
    encoder.noteSource(this);
    encodeValue(encoder, node, isElement);
  }

  copy(): unknown {
    const node = this.#readDeep();
    noteAllPositions(node);
    return plain(node, this.host.types);
  }

  changed(): void {
    this.refreshLive();
    for (const alias of this.aliases ?? []) alias.refreshLive();
  }

  /** For a live value that keeps its own copy of the node's state, as a `Date` does: updates that copy. */
  refreshLive(): void {}

  [inspect.custom](_depth: number, options: InspectOptions): unknown {
    return this.preview(options.maxArrayLength ?? Infinity);
  }
}

function changeInOwnCommit<N extends Node, T, A, B>(
  handle: Handle<N>,
  use: ChangeCallback<N, T, A, B>,
  a: A,
  b: B,
): T {
  return handle.host.write(() => changeNow(handle, use, a, b));
}

function changeNow<N extends Node, T, A, B>(
  handle: Handle<N>,
  use: ChangeCallback<N, T, A, B>,
  a: A,
  b: B,
): T {
  const node = handle.read();
  if (!handle.anchor && statusOf(node) === 'stale') throw staleError(node);
  return use(new Mutation(handle), a, b);
}

/** The handle of a live value or a collection. */
export function handleOf(value: unknown): Handle | undefined {
  const source = sourceOf(value);
  return source instanceof Handle ? source : undefined;
}

/** The handle behind the `this` of a method, which may be another library's proxy of a live value. */
export function receiverOf<H extends Handle>(receiver: unknown): H {
  const handle = (receiver as { [SOURCE]?: H } | undefined)?.[SOURCE];
  if (handle) return handle;
  throw new TypeError('A method of a persistent collection was called on something else.');
}

function staleError(node: Node): PerdureError {
  return new PerdureError(
    'PERDURE_STALE',
    `Cannot change ${describePlace(node)}: another process has removed or replaced it. Get the value again from its collection, inside a transaction if the two steps belong together.`,
  );
}
