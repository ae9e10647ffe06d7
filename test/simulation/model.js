import assert from 'node:assert/strict';
import { toPlain } from 'perdure';

/** What every attachment holds. */
export const CONTENT = Buffer.alloc(600, 'attached');

/** One transaction's changes, made alike to native and to persistent collections. */
function change(dict, list, id, isUniform) {
  dict.set('last', id);
  // With records of equal length, a leftover old record can start exactly where a new one ends.
  if (isUniform) return void dict.set(id % 7, id);
  const key = (id * 7) % 5;
  if (id % 4 === 0) dict.delete(key);
  else if (id % 4 === 1 && dict.has(key)) dict.get(key).ids.push(id);
  else dict.set(key, { ids: [id], text: 'x'.repeat(id % 11 === 0 ? 3000 : (id * 37) % 200) });
  if (list.push(id) > 4) list.shift();
  if (id % 6 === 0) list.reverse();
}

const textOf = (dict, list) => JSON.stringify([[...dict], list]);

/**
 * Every state ("version") that a transaction has produced. The versions form a tree, because a commit
 * that is lost in a crash is replaced by another. A store's key `last` holds the id of its version.
 */
export class Model {
  empty = { id: 0, generation: 0, text: textOf([], []) };
  #versions = new Map();
  #isUniform;

  constructor(isUniform) {
    this.#isUniform = isUniform;
  }

  /**
   * Returns the version that a store holds. Throws unless it matches exactly, and is `floor` or a
   * descendant.
   */
  recognise(store, floor) {
    const version = store.names().length === 0 ? this.empty : this.#read(store);
    assert.equal(store.generation, version.generation, 'a wrong generation');
    assert.ok(!version.isRefused, `the refused commit ${version.id} is there`);
    assert.ok(
      descends(version, floor),
      `commit ${floor.id} is lost: the store ends at ${version.id}`,
    );
    return version;
  }

  /** Inside a transaction: makes the next changes to the store, and gives their version. */
  extend(store, parent, attachment) {
    const id = 1000 + this.#versions.size;
    const [entries, list] = JSON.parse(parent.text);
    const dict = new Map(entries);
    change(dict, list, id, this.#isUniform);
    const version = { id, parent, generation: parent.generation + 1, text: textOf(dict, list) };
    version.attached = attachment?.path.slice(-38) ?? parent.attached;
    this.#versions.set(id, version);
    if (attachment) store.dict('files').set('latest', attachment);
    change(store.dict('dict'), store.list('list'), id, this.#isUniform);
    return version;
  }

  #read(store) {
    const dict = store.dict('dict');
    const version = this.#versions.get(dict.get('last'));
    const text = textOf(toPlain(dict), toPlain(store.list('list')));
    assert.equal(text, version?.text, 'a state that never was');
    if (version.attached) {
      const attachment = store.dict('files').get('latest');
      assert.ok(attachment.path.endsWith(version.attached), 'a state that never was');
      assert.ok(attachment.load().equals(CONTENT));
    }
    return version;
  }
}

function descends(version, ancestor) {
  while (version.generation > ancestor.generation) version = version.parent;
  return version === ancestor;
}

/** The later of two versions. One must descend from the other. */
export function later(a, b) {
  const [early, late] = a.generation < b.generation ? [a, b] : [b, a];
  assert.ok(
    descends(late, early),
    `commits ${a.id} and ${b.id} were both confirmed, and are a fork`,
  );
  return late;
}
