// The values of the model test, and `textOf`, which gives the same text for equal values, live or not.
import { Attachment } from '../../../dist/core/store/attachment.js';

export class Point {
  constructor(x, tags) {
    Object.assign(this, { x, tags });
  }
}

/** A type with `encode` and `decode`, whose getter exposes its inner objects. */
export class Cart {
  #lines;
  constructor(lines) {
    this.#lines = lines;
  }
  get lines() {
    return this.#lines;
  }
  add(line) {
    this.#lines.push(line);
  }
}

export const TYPES = [
  { name: 'Point', class: Point },
  {
    name: 'Cart',
    class: Cart,
    encode: ({ lines }) => lines,
    decode: (lines) => new Cart(lines),
    mutators: ['add'],
  },
];

/** A string longer than a snapshot's chunk, so that the writing of a snapshot pauses after it. */
export const BALLAST = '.'.repeat(66_000);

/** Whether a store returns this kind of value as a live value. */
export const isNode = (value) =>
  typeof value === 'object' &&
  value !== null &&
  !Buffer.isBuffer(value) &&
  !(value instanceof Attachment);

const CLASSES = { map: Map, set: Set, date: Date, cart: Cart };
/** Caches the results of `kindOf`, by prototype. */
const kinds = new Map();

export function kindOf(node) {
  if (Array.isArray(node)) return 'array';
  const prototype = Object.getPrototypeOf(node);
  if (!kinds.has(prototype)) {
    const kind = Object.keys(CLASSES).find((each) => node instanceof CLASSES[each]);
    kinds.set(prototype, kind ?? 'object');
  }
  return kinds.get(prototype);
}

/** The keys under which a node has children. */
export function keysOf(node, kind = kindOf(node)) {
  if (kind === 'array' || kind === 'map') return [...node.keys()];
  return kind === 'object' ? Object.keys(node) : [];
}

export const childOf = (node, key) => (node instanceof Map ? node.get(key) : node[key]);

export function setChild(node, key, value) {
  if (node instanceof Map) node.set(key, value);
  else node[key] = value;
}

/** A copy of one node, whose children are what `copyChild` gives. */
export function copyNode(node, copyChild) {
  const kind = kindOf(node);
  if (kind === 'set') return new Set(node);
  if (kind === 'date') return new Date(node.getTime());
  if (kind === 'cart') return new Cart(node.lines.map((line) => ({ ...line })));
  const copy =
    kind === 'array' ? [] : kind === 'map' ? new Map() : Object.create(Object.getPrototypeOf(node));
  for (const key of keysOf(node)) setChild(copy, key, copyChild(childOf(node, key)));
  return copy;
}

/** Prints a value. `locate` maps each node to the one to print. With `loads`, attachments' files are read. */
export function textOf(given, { locate = (node) => node, loads = false } = {}) {
  const show = (value) => {
    if (value === BALLAST) return 'ballast';
    if (Buffer.isBuffer(value)) return `<${value.toString('hex')}>`;
    if (value instanceof Attachment) return `file ${loads ? value.load() : value.name}`;
    if (!isNode(value)) return typeof value === 'string' ? `'${value}'` : String(value);
    const node = locate(value);
    const kind = kindOf(node);
    if (kind === 'set') return `set(${[...node].map(show)})`;
    if (kind === 'cart') return `cart(${node.lines.map(({ id, n }) => `${id}:${n}`)})`;
    // A live date also has an internal time, which native code reads without calling `getTime`. Print both.
    if (kind === 'date') return `date(${node.getTime()} ${Date.prototype.getTime.call(node)})`;
    const children = keysOf(node, kind).map((key) => `${key}: ${show(childOf(node, key))}`);
    return `${node instanceof Point ? 'point' : kind}(${children.join(', ')})`;
  };
  return show(given);
}
