// Small stores that behave as big ones: they have an index file, and read each value from the disk.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join } from 'node:path';
import { openStore, toPlain } from 'perdure';
import { indexing } from '../../../dist/core/store/indexer.js';
import { indexLoads } from '../../core/features/pressure.js';
import { apart, diskWith, newPath } from '../../support/index.js';

/** Runs `step` with other settings for when an index is written. */
export async function withIndexing(settings, step) {
  const before = { ...indexing };
  Object.assign(indexing, settings);
  try {
    return await step();
  } finally {
    Object.assign(indexing, before);
  }
}

/** From now on every store leaves an index when it is closed. */
export function indexAtClose() {
  Object.assign(indexing, { leastStoreBytes: 0, atClose: { leastUs: 0, usPerByte: 0 } });
}

/** No power is lost in these tests, so nothing is synced. */
export const quickDisk = (replacements) =>
  diskWith({ sync() {}, syncDirectory() {}, sleep() {}, ...replacements });
const disk = quickDisk();

/**
 * Returns a `quickDisk` as `on`, and the set of its open descriptors for `path` as `fds`. `replace`
 * gets that set, and returns further calls to replace.
 */
export function diskTracking(path, replace) {
  const fds = new Set();
  const on = quickDisk({
    open(real, file, ...rest) {
      const fd = real(file, ...rest);
      if (file === path) fds.add(fd);
      return fd;
    },
    close: (real, fd) => (fds.delete(fd), real(fd)),
    ...replace(fds),
  });
  return { on, fds };
}

export const indexOf = (path) => join(path, 'perdure.index');

/** Opens a store as another process would, with no room in its cache. A warning fails the test. */
export function open(path, { on = disk, ...options } = {}) {
  const onWarning = ({ message }) => assert.fail(message);
  return openStore(apart(path, on), { cacheBytes: 0, lateEdits: 'off', onWarning, ...options });
}

/** Opens a store for `use`, and closes it. */
export function using(path, options, use) {
  const store = open(path, options);
  try {
    return use(store);
  } finally {
    store.close();
  }
}

export const contentOf = (store) => ({
  generation: store.generation,
  dict: [...toPlain(store.dict('dict'))],
  list: toPlain(store.list('list')),
  set: [...store.set('set')],
});

/** Opens the store, and returns its content and whether it was loaded from the index file. */
export function look(path, options = { readOnly: true }) {
  const loadsBefore = indexLoads.count;
  return using(path, options, (store) => ({
    isFromIndex: indexLoads.count > loadsBefore,
    content: contentOf(store),
  }));
}

export const record = (name, padding = 0) => ({ text: `<${name}>${'.'.repeat(padding)}`, n: 0 });

/**
 * A closed store, and its content. `old-0` and so on, and the list's first elements, lie in a snapshot.
 * `new` and an edit of `old-1` lie in the journal after it.
 */
export async function newStore({ count = 4, padding = 0, ...options } = {}) {
  const path = newPath();
  const store = open(path, options);
  const [dict, list, set] = store.transaction(() => [
    store.dict('dict'),
    store.list('list'),
    store.set('set'),
  ]);
  store.transaction(() => {
    for (let i = 0; i < count; i++) {
      dict.set(`old-${i}`, record(`old-${i}`, padding));
      list.push(record(`item-${i}`, padding));
    }
    set.add('member');
  });
  await store.compact();
  dict.set('new', record('new'));
  dict.get('old-1').note = '<edit>';
  list.push(record('pushed'));
  const content = contentOf(store);
  store.close();
  return { path, content };
}

/** Overwrites a file in place, as `cp` does. */
export const copyOver = (from, to) => fs.writeFileSync(to, fs.readFileSync(from));
