// Random changes, each made to a live value and to its node in the model.
import assert from 'node:assert/strict';
import { BALLAST, Cart, childOf, isNode, keysOf, kindOf, Point, setChild } from './values.js';

const KEYS = ['a', 'b', 'c', 'd', 'e'];
const MOST_HELD = 12;
const MOST_PARTS = 25;
const KINDS = { dict: () => new Map(), list: () => [], set: () => new Set(), object: () => ({}) };

export const COLLECTIONS = {
  first: 'dict',
  queue: 'list',
  seen: 'set',
  state: 'object',
  last: 'dict',
};
export const emptyRoot = (name) => KINDS[COLLECTIONS[name]]();
export const collectionOf = (store, name) => store[COLLECTIONS[name]](name);

export class RolledBack extends Error {}

/** A pair: `live` goes to the store, and `node` to the model. They differ only if a live value is involved. */
const both = (value) => ({ live: value, node: value });

/** Makes random changes through one `Store`. `held` has the live values that it keeps, each with its node. */
export class Actions {
  held = [];
  /** The live elements of `Cart.lines` that it keeps. */
  lines = [];
  #world;
  #store;
  #model;
  #random;
  #heldNodes = new WeakSet();

  constructor(world, store) {
    this.#world = world;
    this.#store = store;
    this.#model = world.model;
    this.#random = world.random;
  }

  /** Makes one random action. That is a few commits, or inside a transaction (`depth > 0`) part of one. */
  act(depth = 0) {
    const commit = (change) => (depth > 0 ? change() : this.#world.commit(change));
    const choice = this.#random(100);
    if (choice < 22 && depth < 3) commit(() => this.#transact(depth));
    else if (choice < 34) this.#move(commit);
    else if (choice < 35) commit(() => this.#remake());
    else commit(() => this.change(this.#target()));
  }

  change(target) {
    const node = this.#model.locate(target.node);
    this.#world.log(`${kindOf(node)} ${this.#model.text(node).slice(0, 60)}`);
    const change = {
      array: this.#changeArray,
      map: this.#changeKeyed,
      object: this.#changeKeyed,
      set: this.#changeSet,
      date: this.#changeDate,
      cart: this.#changeCart,
    }[kindOf(node)];
    change.call(this, { live: target.live, node });
  }

  #pick(choices) {
    return choices[this.#random(choices.length)];
  }

  #transact(depth) {
    const isUndone = this.#random(5) < 2;
    const [held, lines] = [[...this.held], [...this.lines]];
    const { moveCount } = this.#model;
    const work = () => {
      for (let count = 1 + this.#random(5); count > 0; count--) this.act(depth + 1);
      if (isUndone) throw new RolledBack();
    };
    this.#world.log('begin');
    try {
      this.#model.attempt(() => this.#store.transaction(work));
      this.#world.log('end');
    } catch (error) {
      // The rollback may have removed a value that was first read in the transaction, or moved it back.
      // Stop holding such values.
      const existed = this.#model.moveCount === moveCount ? this.#model.places() : new Map();
      const found = this.held.filter((each) => !held.includes(each) && existed.has(each.node));
      this.held = [...held, ...found];
      this.lines = [...lines, ...this.lines.filter(({ cart }) => existed.has(cart))];
      if (!(error instanceof RolledBack)) throw error;
      this.#world.log('roll back');
    }
  }

  /** Removes a value, stores it or a part of it elsewhere, and then changes both the value and the part. */
  #move(commit) {
    const parent = this.#target();
    const key = this.#pick(keysOf(this.#model.locate(parent.node)));
    const value = key === undefined ? undefined : this.#child(parent, key);
    if (!isNode(value?.node)) return;
    const part = this.#descend(value);
    const store = () => {
      const target = this.#target();
      this.#storeIn(target, part);
      // Sometimes read the copy, so that it already has a live value when the moved one starts to refer
      // to it.
      if (this.#random(2))
        for (const each of keysOf(this.#model.locate(target.node))) this.#child(target, each);
    };
    const steps = [() => this.#remove(parent, key), store];
    this.#hold(part);
    if (this.#random(3) === 0) steps.reverse();
    for (const step of steps) commit(step);
    for (const each of [part, value, part]) if (this.#random(2)) commit(() => this.change(each));
  }

  #remake() {
    const name = this.#pick(Object.keys(COLLECTIONS));
    this.#world.log(`drop ${name}`);
    this.#model.change(
      this.#model.roots,
      [],
      () => false,
      (roots) => roots.set(name, emptyRoot(name)),
    );
    this.#store.transaction(() => this.#store.drop(name) && collectionOf(this.#store, name));
  }

  #target() {
    if (this.held.length > 0 && this.#random(5) < 2) return this.#descend(this.#pick(this.held));
    const name = this.#pick(Object.keys(COLLECTIONS));
    return this.#descend({
      live: collectionOf(this.#store, name),
      node: this.#model.roots.get(name),
      isRoot: true,
    });
  }

  #descend(from) {
    const node = this.#model.locate(from.node);
    const key = this.#pick(keysOf(node).filter((each) => isNode(childOf(node, each))));
    return key === undefined || this.#random(3) === 0
      ? from
      : this.#descend(this.#child(from, key));
  }

  #child({ live, node }, key) {
    const child = { live: childOf(live, key), node: childOf(this.#model.locate(node), key) };
    if (!isNode(child.node)) return child;
    child.node = this.#model.locate(child.node);
    this.#heldNodes.add(child.node);
    if (this.#random(4) === 0) this.#hold(child);
    return child;
  }

  #hold(value) {
    if (this.held.push(value) > MOST_HELD) this.held.splice(this.#random(MOST_HELD), 1);
  }

  /** Something to store in `target`: new, live, or new with live values in it. */
  #value(target, depth = 0) {
    const id = this.#world.newId();
    const choice = this.#random(depth > 2 ? 30 : 100);
    if (choice < 22) return both(this.#pick([id, `s${id}`, null, 0.5, true]));
    if (choice < 25) return both(Buffer.from([id]));
    if (choice < 26) return both(BALLAST);
    if (choice < 30) return both(this.#store.attach(`${id}.txt`, { name: `${id}.txt` }));
    if (choice < 36) return both(new Date(id));
    if (choice < 42) return both(new Cart([{ id, n: 0 }]));
    if (choice < 45) return both(new Set([id]));
    if (choice < 62) return this.#liveValue(target) ?? both(id);
    const children = Array.from({ length: 1 + this.#random(3) }, () =>
      this.#value(target, depth + 1),
    );
    const offset = this.#random(3);
    const make = (side) => {
      const values = children.map((child) => child[side]);
      if (choice < 74) return values;
      if (choice < 78) return new Point(id, values);
      const entries = values.map((value, i) => [KEYS[i + offset], value]);
      return choice < 84 ? new Map(entries) : Object.fromEntries(entries);
    };
    return { live: make('live'), node: make('node') };
  }

  #liveValue(target) {
    const source = this.#target();
    if (!this.#mayStore(source, target)) return undefined;
    this.#heldNodes.add(source.node);
    return source;
  }

  #mayStore(source, target) {
    const parts = this.#model.partsOf(source.node);
    return (
      !source.isRoot &&
      parts.length < MOST_PARTS &&
      !parts.includes(this.#model.locate(target.node))
    );
  }

  /** Calls `edit` on both the model's node and the live value. */
  #apply({ live, node }, name, values, edit) {
    this.#world.log(`  ${name} ${values.map((value) => this.#model.text(value.node))}`);
    const nodes = values.map((value) => value.node);
    this.#model.change(this.#model.locate(node), nodes, (each) => this.#heldNodes.has(each), edit);
    edit(live, ...values.map((value) => value.live));
  }

  #set(target, key, value) {
    const present = childOf(this.#model.locate(target.node), key);
    // Assigning a value to its own place changes nothing.
    if (isNode(value.node) && present === this.#model.locate(value.node)) return;
    this.#apply(target, `set ${key}`, [value], (parent, child) => setChild(parent, key, child));
  }

  #remove(target, key) {
    if (!keysOf(this.#model.locate(target.node)).includes(key)) return;
    this.#apply(target, `remove ${key}`, [], (parent) => {
      if (Array.isArray(parent)) parent.splice(key, 1);
      else if (parent instanceof Map) parent.delete(key);
      else delete parent[key];
    });
  }

  #storeIn(target, value) {
    const kind = kindOf(target.node);
    if (!this.#mayStore(value, target)) return;
    if (kind === 'array')
      this.#apply(target, 'push', [value], (array, element) => array.push(element));
    else if (kind === 'map' || kind === 'object') this.#set(target, this.#pick(KEYS), value);
  }

  #changeKeyed(target) {
    const key = this.#pick(KEYS);
    const present = childOf(target.node, key);
    const choice = this.#random(20);
    if (choice < 3) return this.#remove(target, key);
    if (choice < 4 && target.node instanceof Map)
      return this.#apply(target, 'clear', [], (map) => map.clear());
    if (choice > 9 || !isNode(present)) return this.#set(target, key, this.#value(target));
    const old = this.#child(target, key);
    const kind = kindOf(old.node);
    if (kind !== 'object' && kind !== 'array') return this.change(old);
    // As in `{ ...old, e: 1 }` and `old.filter(f)`, whose parts move to the new value.
    const kept = keysOf(old.node)
      .filter(() => this.#random(4) > 0)
      .map((each) => [each, this.#child(old, each)]);
    if (kept.some(([, child]) => isNode(child.node) && !this.#mayStore(child, target))) return;
    const make = (side) => {
      const entries = kept.map(([each, child]) => [each, child[side]]);
      return kind === 'array' ? entries.map(([, child]) => child) : Object.fromEntries(entries);
    };
    this.#apply(
      target,
      `rebuild ${key}`,
      [{ live: make('live'), node: make('node') }],
      (parent, value) => {
        if (parent.update) parent.update(key, () => value);
        else setChild(parent, key, value);
      },
    );
  }

  #changeArray(target) {
    const { length } = target.node;
    const index = this.#random(length);
    const value = () => this.#value(target);
    const rank = (element) => (isNode(element) ? kindOf(element) : typeof element);
    const simple = {
      pop: (array) => array.pop(),
      shift: (array) => array.shift(),
      reverse: (array) => array.reverse(),
      sort: (array) => array.sort((a, b) => rank(a).localeCompare(rank(b))),
      cut: (array) => (array.length = index),
    };
    const name = this.#pick([
      ...Object.keys(simple),
      'push',
      'push',
      'push',
      'unshift',
      'set',
      'splice',
    ]);
    if (simple[name]) this.#apply(target, name, [], simple[name]);
    else if (name === 'set') this.#set(target, index, value());
    else if (name !== 'splice')
      this.#apply(target, name, [value()], (array, one) => array[name](one));
    else
      this.#apply(target, `splice ${index}`, [value(), value()], (array, ...two) =>
        array.splice(index, 1, ...two),
      );
  }

  #changeSet(target) {
    const [name, member] = [this.#pick(['add', 'add', 'delete']), this.#random(4)];
    this.#apply(target, `${name} ${member}`, [], (set) => set[name](member));
  }

  #changeDate(target) {
    const time = this.#world.newId();
    this.#apply(target, `setTime ${time}`, [], (date) => date.setTime(time));
  }

  #changeCart(target) {
    const [id, index] = [this.#world.newId(), this.#random(target.node.lines.length)];
    if (this.#random(2)) {
      const live = target.live.lines[index];
      assert.equal(live.n, target.node.lines[index].n);
      this.lines = [...this.lines.slice(-3), { live, cart: target.node, id: live.id }];
    }
    const given = [];
    const line = () => given[given.push({ id, n: 0 }) - 1];
    const edits = {
      add: (cart) => cart.add(line()),
      push: (cart) => cart.lines.push(line()),
      count: (cart) => cart.lines[index].n++,
    };
    const name = this.#pick(['add', 'push', 'count', 'count']);
    this.#apply(target, name, [], edits[name]);
    // The store has copied the line, so this change to the original must have no effect.
    if (given[1]) given[1].n = -1;
  }
}
