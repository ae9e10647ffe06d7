// The model test for `lateEdits: 'save'`. One random program runs in lockstep on a store and on a
// native Map, which keeps references where the store makes copies. The program changes values both
// through their originals and through live values.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { openStore, toPlain } from 'perdure';
import { apart, collector, newPath, rollBack, seeded, turn } from '../../support/index.js';
import { cacheBytesFor, collectGarbage } from './pressure.js';
import {
  Cart,
  childOf,
  copyNode,
  isNode,
  keysOf,
  kindOf,
  Point,
  setChild,
  textOf,
  TYPES,
} from './values.js';
import { disk, failureOf } from './world.js';

const TURNS = 4;
const STEPS = 30;

/** Runs one seed, and gives the number of changes that it made through originals. */
export async function runLinkedSeed(seed) {
  const world = new LinkedWorld(seed);
  try {
    await world.run();
    return world.lateEdits;
  } catch (cause) {
    throw failureOf(seed, world.trace, cause);
  } finally {
    world.close();
  }
}

const partsOf = (node) =>
  isNode(node) ? [node, ...keysOf(node).flatMap((key) => partsOf(childOf(node, key)))] : [];
const unshared = (node) => (isNode(node) ? copyNode(node, unshared) : node);

class LinkedWorld {
  trace = [];
  lateEdits = 0;
  #native = new Map();
  /** For each native object of this turn, the original that the store was given in its place. */
  #originals = new Map();
  /** The native objects that a live value has changed, so that their originals lack that change. */
  #diverged = new Set();
  /** The native objects that have been stored more than once. A live value shows only one of the copies. */
  #shared = new Set();
  #held = [];
  #lastId = 0;
  #path = newPath();
  #warnings = collector();

  constructor(seed) {
    this.random = seeded(seed);
    this.collectsGarbage = seed % 15 === 1;
    const { onWarning } = this.#warnings;
    this.open = (options) =>
      openStore(apart(this.#path, disk), {
        types: TYPES,
        cacheBytes: cacheBytesFor(seed),
        onWarning,
        ...options,
      });
    this.store = this.open({ lateEdits: 'save' });
    this.other = this.open({ lateEdits: 'off' });
    this.dict = this.store.dict('dict');
  }

  async run() {
    for (let turns = 0; turns < TURNS; turns++) {
      for (let steps = 0; steps < STEPS; steps++) {
        this.#step();
        if (this.collectsGarbage && steps === STEPS / 2) collectGarbage();
        // End the run after the other `Store` has written, since array indexes read before that are refused.
        if (this.random(10) === 0 || this.trace.at(-1)?.startsWith('elsewhere')) await null;
      }
      // `flush()` commits all late edits before it returns, even if its promise is not awaited.
      const ending = this.random(2) ? this.store.flush() : await turn();
      this.trace.push(ending ? 'flush' : 'turn');
      this.other.refresh();
      assert.equal(textOf(toPlain(this.other.dict('dict'))), textOf(this.#native), 'disk differs');
      await Promise.all([ending, turn(), this.random(3) === 0 && this.store.compact()]);
      this.#checkMemory();
      assert.deepEqual(this.#warnings.warnings, []);
      this.#native = unshared(this.#native);
      for (const each of [this.#originals, this.#diverged, this.#shared]) each.clear();
      this.#held = [];
    }
  }

  close() {
    this.store.close();
    this.other.close();
    fs.rmSync(this.#path, { recursive: true, force: true });
  }

  #step() {
    const choice = this.random(100);
    if (choice < 15) this.#set();
    else if (choice < 20) this.#storeAgain();
    else if (choice < 58) this.#editOriginal();
    else if (choice < 72) this.#editLive();
    else if (choice < 76) this.#editElsewhere();
    else if (choice < 79) this.#delete();
    else if (choice < 82) this.#move();
    else if (choice < 86) this.store.transaction(() => [this.#set(), this.#editOriginal()]);
    else if (choice < 90) this.#rollBack();
    else if (choice < 97) this.#read();
    else this.#checkMemory();
  }

  #pick(items) {
    return items[this.random(items.length)];
  }

  #key() {
    return `k${this.random(5)}`;
  }

  #newValue(depth = 0) {
    const child = () => this.#newValue(depth + 1);
    const some = (make) => Array.from({ length: this.random(4) }, make);
    const makers = [
      () => some(child),
      () => Object.fromEntries(some(() => [this.#key(), child()])),
      () => new Map(some(() => [this.#key(), child()])),
      () => new Set(some(() => this.#key())),
      () => new Point(this.random(3), some(child)),
      () => new Date(this.random(9)),
      () => new Cart([]),
    ];
    if (depth > 2 || (depth > 0 && this.random(2))) return this.random(3);
    return this.#pick(makers)();
  }

  /** A new value for the native Map, and an equal but separate original for the store. */
  #newPair(depth) {
    const native = this.#newValue(depth);
    const original = unshared(native);
    const originals = partsOf(original);
    partsOf(native).forEach((part, i) => this.#originals.set(part, originals[i]));
    return [native, original];
  }

  /** Like `#newPair`, but reuses an object of this turn, if the Map and the store would treat it alike. */
  #oldPair(target) {
    const fits = (node) =>
      partsOf(node).every((part) => this.#originals.has(part) && !this.#diverged.has(part));
    const native = this.#pick(
      partsOf(this.#native).filter((node) => fits(node) && !partsOf(node).includes(target)),
    );
    if (!native || partsOf(native).length > 8) return this.#newPair(0);
    for (const part of partsOf(native)) this.#shared.add(part);
    return [native, this.#originals.get(native)];
  }

  #set([native, original] = this.#newPair(0), key = this.#key()) {
    this.trace.push(`set ${key} to ${textOf(native)}`);
    this.#native.set(key, native);
    this.dict.set(key, original);
  }

  #storeAgain() {
    const key = this.#key();
    const native = this.#native.get(key);
    const isLinked = this.#originals.has(native) && this.random(2);
    this.#set(isLinked ? [native, this.#originals.get(native)] : this.#oldPair(), key);
  }

  #delete(key = this.#key()) {
    this.trace.push(`delete ${key}`);
    assert.equal(this.dict.delete(key), this.#native.delete(key));
  }

  /** Moves a live value to another key. It must stay linked to its originals. */
  #move([from, to] = [this.#key(), this.#key()]) {
    if (!this.#native.has(from)) return;
    const pair = [this.#native.get(from), this.dict.get(from)];
    this.#delete(from);
    this.#set(pair, to);
  }

  /** The rollback discards what the transaction stored. A late edit merged in it must be merged again. */
  #rollBack() {
    const original = [];
    this.trace.push('roll back');
    rollBack(this.store, () => {
      toPlain(this.dict);
      this.dict.delete(this.#key());
      this.dict.set(this.#key(), original);
      original.push('lost');
    });
    original.push('lost too');
  }

  #editOriginal() {
    const native = this.#pick(partsOf(this.#native).filter((part) => this.#originals.has(part)));
    if (!native) return;
    const isDiverged = partsOf(native).some((part) => this.#diverged.has(part));
    if (isDiverged && ['date', 'cart'].includes(kindOf(native))) return;
    this.lateEdits++;
    this.#edit('original', native, this.#originals.get(native), isDiverged);
  }

  /** Follows the same random path in the native Map and in `dict`, and returns the two values at its end. */
  #walk(dict) {
    let [native, live] = [this.#native, dict];
    do {
      const key = this.#pick(keysOf(native).filter((each) => isNode(childOf(native, each))));
      if (key === undefined) break;
      [native, live] = [childOf(native, key), childOf(live, key)];
    } while (this.random(2));
    return [native, live];
  }

  #read() {
    const [native, live] = this.#walk(this.dict);
    this.trace.push(`read ${textOf(native)}`);
    assert.equal(textOf(live), textOf(native), 'a read differs');
    if (native !== this.#native) this.#held.push([native, live]);
  }

  #editLive() {
    const [native, live] = this.#walk(this.dict);
    if (native === this.#native || this.#shared.has(native)) return;
    const childrenOf = () => keysOf(native).map((key) => childOf(native, key));
    const before = childrenOf();
    this.#diverged.add(native);
    this.#edit('live', native, live, false);
    // The original may still hold parts that the live value has dropped, so stop using their originals.
    const after = childrenOf();
    const count = (parts, part) => parts.filter((each) => each === part).length;
    const dropped = before.filter((child) => count(after, child) < count(before, child));
    for (const part of dropped.flatMap(partsOf)) this.#originals.delete(part);
  }

  #editElsewhere() {
    void this.store.flush();
    this.other.refresh();
    const [native, live] = this.#walk(this.other.dict('dict'));
    if (native === this.#native || this.#shared.has(native)) return;
    this.#diverged.add(native);
    const edit = this.#newEdit(native, true);
    for (const node of [native, live]) edit(node, 'theirs');
    this.trace.push(`elsewhere: ${textOf(native)}`);
    this.store.refresh();
  }

  #edit(way, native, target, onlyAdds) {
    const before = textOf(native);
    const edit = this.#newEdit(native, onlyAdds);
    const values = this.random(6) === 0 ? this.#oldPair(native) : this.#newPair(1);
    edit(native, values[0]);
    edit(target, values[1]);
    if (this.#shared.has(native)) for (const part of partsOf(native)) this.#shared.add(part);
    this.trace.push(`${way}: ${before} becomes ${textOf(native)} by ${edit}`);
  }

  /** Returns a function that makes a random edit. With `onlyAdds`, the edit cannot conflict with any other. */
  #newEdit(native, onlyAdds) {
    const [id, key] = [`n${++this.#lastId}`, this.#key()];
    const index = this.random((native.length ?? 0) + 1);
    const order = keysOf(native).map(() => this.random(9));
    const remove = (node) => (node instanceof Map ? node.delete(key) : delete node[key]);
    const table = [
      (node, value) => setChild(node, id, value),
      (node, value) => setChild(node, key, value),
      remove,
      (node) => {
        const child = childOf(node, key);
        if (child !== undefined) (remove(node), setChild(node, key, child));
      },
    ];
    const edits = {
      array: [
        (node, value) => node.push(value),
        (node, value) => node.unshift(value),
        (node, value) => node.splice(index, 1, value),
        (node, value) => node.splice(index, 0, value, 7),
        (node) => node.pop(),
        (node) => node.shift(),
        (node) => node.reverse(),
        (node) => {
          const ranks = new Map([...node].map((element, i) => [textOf(element), order[i]]));
          node.sort((a, b) => ranks.get(textOf(a)) - ranks.get(textOf(b)));
        },
      ],
      object: table,
      map: table,
      set: [(node) => node.add(id), (node) => node.add(key), (node) => node.delete(key)],
      date: [(node) => node.setTime(node.getTime() + 1)],
      cart: [(node) => node.add({ id, n: 1 })],
    }[kindOf(native)];
    return edits[onlyAdds ? 0 : this.random(edits.length)];
  }

  #checkMemory() {
    this.trace.push('check');
    const read = this.random(2) ? toPlain(this.dict) : this.dict;
    assert.equal(textOf(read), textOf(this.#native), 'memory differs');
    const stored = partsOf(this.#native);
    for (const [native, live] of this.#held) {
      if (stored.includes(native) && !this.#shared.has(native))
        assert.equal(textOf(live), textOf(native), 'a held value differs');
    }
  }
}
