import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { openStore } from 'perdure';
import { parse } from 'yaml';
import { apart, newPath } from '../../support/index.js';

export class Item {
  name = '';
  unitPrice = 0;
  quantity = 0;
  total() {
    return this.unitPrice * this.quantity;
  }
}

// `files`, `store` and `ownStorage` each make a place to keep a model in. Each returns the `options`
// for `defineModel`, with `put` and `peek`, which write and read the data as another program would.
// JSON is also valid YAML, so `put` writes JSON for both kinds of file.

export function files() {
  const root = newPath();
  const write = (path, text) => {
    fs.mkdirSync(dirname(join(root, path)), { recursive: true });
    fs.writeFileSync(join(root, path), text);
  };
  const read = (path) => fs.readFileSync(join(root, path), 'utf8');
  return {
    root,
    options: { root },
    read,
    write,
    put: (path, data) => write(path, JSON.stringify(data)),
    peek: (path) => (fs.existsSync(join(root, path)) ? parse(read(path)) : undefined),
  };
}

export function store() {
  const path = newPath();
  const storage = openStore(path, { durability: 'relaxed' });
  const other = openStore(apart(path), { durability: 'relaxed' });
  const dictOf = (at) => (other.refresh(), other.dict(`${dirname(at)}/`));
  const nameOf = (at) => at.split('/').at(-1);
  return {
    options: { storage },
    put: (at, data) => dictOf(at).set(nameOf(at), data),
    peek(at) {
      const data = dictOf(at).get(nameOf(at));
      return data && JSON.parse(JSON.stringify(data));
    },
  };
}

export function ownStorage() {
  const texts = new Map();
  const storage = {
    read: (path) => texts.get(path),
    write: (path, text) => void texts.set(path, text),
    remove: (path) => void texts.delete(path),
    list: (prefix) => [...texts.keys()].filter((path) => path.startsWith(prefix)),
  };
  return {
    options: { storage },
    put: (path, data) => texts.set(path, JSON.stringify(data)),
    peek: (path) => (texts.has(path) ? parse(texts.get(path)) : undefined),
  };
}

/** Subscribes, and gives the events one by one. */
export function listen(model) {
  const events = [];
  const stop = model.subscribe((event) => events.push(event));
  async function next() {
    for (let waits = 0; events.length === 0; waits++, await sleep(5)) {
      if (waits === 4000) throw (stop(), new Error('no event came'));
    }
    return events.shift();
  }
  return { next, stop };
}
