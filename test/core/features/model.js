// The expected contents of a store, as native values. It also follows the rules of
// docs/guides/live-values.md for live values that a program keeps ("held" values). A "node" here is an
// object of this model, such as an array or a Map.
import { Attachment } from '../../../dist/core/store/attachment.js';
import { Cart, childOf, copyNode, isNode, keysOf, kindOf, setChild, textOf } from './values.js';

/** How many copies of one value perdure tracks within a run of synchronous code. */
const REMEMBERED_COPIES = 4;

export class Model {
  /** The collections, by name. */
  roots = new Map();
  /** How many moves there have been, undone ones included. */
  moveCount = 0;
  /** Maps a node that was removed and stored again to its new node, as the `Store` that moved it sees it. */
  #moved = new Map();
  /** For each node that is still in its old place, the copies of it that the current run has stored. */
  #copies = new Map();
  #undo = [];

  /** The node that a held value shows. */
  locate = (node) => (this.#moved.has(node) ? this.locate(this.#moved.get(node)) : node);

  text(value = this.roots) {
    return textOf(value, { locate: this.locate });
  }

  /**
   * Maps each stored node to its top-level entry and the path of keys from there. `isByKeys` is true
   * if that path passes through no array.
   */
  places() {
    const places = new Map();
    const visit = (node, place) => {
      if (!isNode(node)) return;
      places.set(node, place);
      const isByKeys = place.isByKeys && !Array.isArray(node);
      for (const key of keysOf(node))
        visit(childOf(node, key), { entry: place.entry, keys: [...place.keys, key], isByKeys });
    };
    for (const root of this.roots.values()) {
      places.set(root, undefined);
      for (const entry of keysOf(root).map((key) => childOf(root, key)))
        visit(entry, { entry, keys: [], isByKeys: true });
    }
    return places;
  }

  /** A value and all its descendants. */
  partsOf(value) {
    if (!isNode(value)) return [value];
    const node = this.locate(value);
    return [node, ...keysOf(node).flatMap((key) => this.partsOf(childOf(node, key)))];
  }

  holdsAttachment(name) {
    return this.partsOf(this.roots).some(
      (part) => part instanceof Attachment && part.name === name,
    );
  }

  /** Runs `change`, and undoes it if it throws. */
  attempt(change) {
    const start = this.#undo.length;
    try {
      return change();
    } catch (error) {
      while (this.#undo.length > start) this.#undo.pop()();
      throw error;
    }
  }

  endRun() {
    this.#copies.clear();
    this.#undo.length = 0;
  }

  /**
   * Changes a node. `edit` gets copies of `values`, and `isHeld` tells which of their nodes stand for
   * live values.
   */
  change(node, values, isHeld, edit) {
    const sources = [];
    const copy = (value, isInsideHeld) => {
      if (!isNode(value)) return value;
      const isSource = !isInsideHeld && isHeld(value);
      const source = isSource && sources[sources.push({ from: value }) - 1];
      const made = copyNode(this.locate(value), (child) => copy(child, isInsideHeld || isSource));
      if (source) source.to = made;
      return made;
    };
    const copies = values.map((value) => copy(value, false));
    const childrenOf = () => keysOf(node).map((key) => childOf(node, key));
    const before = childrenOf();
    this.#remember(node);
    edit(node, ...copies);
    const after = childrenOf();
    for (const { from, to } of sources) this.#noteCopy(this.locate(from), to);
    this.#followRemoved(before.filter((child) => !after.includes(child)));
  }

  #isStored(node) {
    const holds = (parent) =>
      parent === node ||
      (isNode(parent) && keysOf(parent).some((key) => holds(childOf(parent, key))));
    return holds(this.roots);
  }

  #noteCopy(from, to) {
    if (!this.#isStored(from)) return this.#move(from, to);
    this.#copies.set(from, [to, ...(this.#copies.get(from) ?? [])].slice(0, REMEMBERED_COPIES));
  }

  #followRemoved(values) {
    for (const node of values.filter((value) => isNode(value) && !this.#moved.has(value))) {
      const isUnchanged = (copy) => this.#isStored(copy) && this.text(copy) === this.text(node);
      const copy = this.#copies.get(node)?.find(isUnchanged);
      if (copy) this.#move(node, copy);
      else this.#followRemoved(keysOf(node).map((key) => childOf(node, key)));
    }
  }

  #move(original, to) {
    const from = this.locate(original);
    if (from !== original && this.#isStored(from)) return;
    this.#moved.set(from, to);
    this.moveCount++;
    this.#undo.push(() => this.#moved.delete(from));
    for (const key of keysOf(from)) {
      if (isNode(childOf(from, key))) this.#move(childOf(from, key), childOf(to, key));
    }
  }

  #remember(node) {
    const old = copyNode(node, (child) => child);
    this.#undo.push(() => {
      const kind = kindOf(node);
      if (kind === 'date') return node.setTime(old.getTime());
      if (node instanceof Cart) return node.lines.splice(0, Infinity, ...old.lines);
      if (kind === 'array') node.length = 0;
      else if (kind === 'object') for (const key of keysOf(node)) delete node[key];
      else node.clear();
      if (kind === 'set') for (const member of old) node.add(member);
      for (const key of keysOf(old)) setChild(node, key, childOf(old, key));
    });
  }
}
