import { inspect, type InspectOptions } from 'node:util';
import { type Encoder, SOURCE, sourceOf } from '../codec/encoder.js';
import { PerdureError } from '../../errors.js';
import { encodeValue } from '../state/encode.js';
import type { Container, Node } from '../state/node.js';
import { describePlace, originFor, statusOf } from '../state/place.js';
import { plain } from '../state/plain.js';
import type { Host } from './host.js';
import type { Movable } from './moves.js';
import { Mutation } from './mutation.js';
import { noteAllPositions } from './positions.js';

/** What a collection's handle has and a live value's lacks: it can be closed, and never moves. */
export interface Anchor {
  /** The collection's root, up to date. Throws if the collection is closed or gone. */
  root(): Container;
  /** Whether `root` is known to throw. */
  readonly isGone?: boolean;
  /** What a root that is an object inherits from, if not `Object.prototype`. It is not stored. */
  readonly prototype?: object;
}

type Use<N extends Node, T, A, B> = (mutation: Mutation<N>, a: A, b: B) => T;

/** Ties what the user holds to the node that it shows. Both node and host change when it moves. */
export abstract class Handle<N extends Node = Node> implements Movable {
  host: Host;
  /** What the user holds. */
  abstract readonly live: object;
  readonly anchor: Anchor | undefined;
  /** Handles that followed their value here when it already had this one. */
  aliases: Handle[] | undefined = undefined;
  /** The properties that stay in memory: see symbol-keys.ts. */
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

  /** Libraries that wrap what they read in proxies of their own, as Vue does, skip a tagged object. */
  get [Symbol.toStringTag](): string {
    return 'Handle';
  }

  /** An ordinary value for `console.log` to show, with at most `limit` children filled in. */
  abstract preview(limit: number): unknown;

  /** The node, up to date. */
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
   * Runs one call's changes as one commit, or in memory alone if this thread removed the value.
   * `use` also gets `a` and `b`, which spares the commonest calls a closure.
   */
  change<T, A, B>(use: Use<N, T, A, B>, a?: A, b?: B): T {
    if (!this.anchor && this.status() === 'removed') return use(new Mutation(this), a as A, b as B);
    const { draft } = this.host;
    if (draft) return draft.runOrUndo(changeNow<N, T, A, B>, this, use, a, b);
    return writeAlone(this, use, a as A, b as B);
  }

  /** Whether the value is still in its place. A removal counts only once it can no longer be undone. */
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
    this.reflect();
    for (const alias of this.aliases ?? []) alias.reflect();
  }

  /** Brings up to date whatever part of the node's state the live value has a copy of. */
  reflect(): void {}

  [inspect.custom](_depth: number, options: InspectOptions): unknown {
    return this.preview(options.maxArrayLength ?? Infinity);
  }
}

function writeAlone<N extends Node, T, A, B>(
  handle: Handle<N>,
  use: Use<N, T, A, B>,
  a: A,
  b: B,
): T {
  return handle.host.write(() => changeNow(handle, use, a, b));
}

function changeNow<N extends Node, T, A, B>(
  handle: Handle<N>,
  use: Use<N, T, A, B>,
  a: A,
  b: B,
): T {
  const node = handle.read();
  if (!handle.anchor && statusOf(node) === 'stale') throw stale(node);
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

function stale(node: Node): PerdureError {
  return new PerdureError(
    'PERDURE_STALE',
    `Cannot change ${describePlace(node)}: another process has removed or replaced it. Get the value again from its collection, inside a transaction if the two steps belong together.`,
  );
}
