// An open from an index reads no values, so damage to one is found when it is used.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { toPlain } from 'perdure';
import { test } from 'uvu';
import { verify } from '../../../dist/storage/repair/verify.js';
import { openDescriptors } from '../../support/descriptors.js';
import {
  coded,
  collector,
  copyOf,
  filesOf,
  flip,
  newPath,
  patch,
  rollBack,
  systemError,
  usedBytes,
} from '../../support/index.js';
import { canCheck, needs } from '../../support/needs.js';
import { folderAt } from './damaged.js';
import {
  contentOf,
  copyOver,
  indexAtClose,
  look,
  newStore,
  open,
  quickDisk,
  record,
  using,
} from './indexed.js';

const latest = (path, ending) => filesOf(path, ending).at(-1);

/** Flips a byte of the value with this name, in the latest file that has the ending. */
function damage(path, ending, name) {
  const file = latest(path, ending);
  const at = fs.readFileSync(file).indexOf(`<${name}>`);
  assert.ok(at > 0, name);
  flip(file, at + 1);
  return file;
}

/** Opens a store in whose snapshot one value is damaged. The open notices nothing. */
async function withDamagedSnapshot(name, options) {
  const { path, content } = await newStore(options);
  const file = damage(path, '.snapshot', name);
  const { onWarning, codes } = collector();
  const store = open(path, { ...options, onWarning });
  assert.deepEqual(codes(), []);
  // A warning waits for the next call that may deliver it.
  const warned = () => (store.refresh(), codes());
  return { path, content, file, store, dict: store.dict('dict'), warned };
}

/** Closes a store, which must then have no damage and hold what it showed. */
function assertHealed(store, path) {
  const content = contentOf(store);
  store.close();
  assert.equal(openDescriptors(path), 0);
  assert.deepEqual(verify(folderAt(path)).faults, []);
  assert.deepEqual(look(path), { isFromIndex: true, content });
}

const holdsDeletedFile = (store) => store.engine.backend.files.holdsDeletedFile();

indexAtClose();

for (const [what, name] of [
  ['an entry', 'old-2'],
  ['an entry that has been edited since', 'old-1'],
  ["a list's element", 'item-2'],
]) {
  test(`${what} is rebuilt from the history, and the next write makes a new snapshot`, async () => {
    const { path, content, store, dict, warned } = await withDamagedSnapshot(name);
    assert.deepEqual(contentOf(store), content);
    assert.deepEqual(warned(), ['DAMAGED_SNAPSHOT']);
    dict.set('next', 1);
    assert.equal(store.stats().snapshotGeneration, store.generation);
    assert.ok(!holdsDeletedFile(store));
    assertHealed(store, path);
    assert.deepEqual(look(path).content.list, content.list);
    assert.deepEqual(look(path).content.dict.slice(0, -1), content.dict);
  });
}

test('the read that finds the damage gives the warning, also in a read-only store', async () => {
  const { path, content } = await newStore();
  damage(path, '.snapshot', 'old-2');
  const { onWarning, codes } = collector();
  const store = open(path, { readOnly: true, onWarning });
  assert.deepEqual(contentOf(store), content);
  await new Promise(setImmediate);
  assert.deepEqual(codes(), ['DAMAGED_SNAPSHOT']);
  store.close();
  assert.equal(openDescriptors(path), 0);
});

test('an entry is rebuilt inside a transaction, which can commit or roll back', async () => {
  const { path, content, store, dict, warned } = await withDamagedSnapshot('item-2');
  const list = store.list('list');
  const edit = () => {
    dict.set('before', 1);
    list.shift();
    list[1].n++;
  };
  rollBack(store, edit);
  assert.deepEqual(contentOf(store), content);
  store.transaction(edit);
  assert.deepEqual(toPlain(list), content.list.slice(1).with(1, { ...record('item-2'), n: 1 }));
  assert.deepEqual(warned(), ['DAMAGED_SNAPSHOT']);
  assertHealed(store, path);
});

test('a compaction that finds the damage writes the right value', async () => {
  for (const name of ['old-1', 'old-2', 'item-2']) {
    const { path, content, store, warned } = await withDamagedSnapshot(name);
    await store.compact();
    assert.deepEqual(warned(), ['DAMAGED_SNAPSHOT']);
    assertHealed(store, path);
    assert.deepEqual(look(path).content, content);
  }
});

test('a damaged snapshot of the latest generation is replaced by one of the same name', async () => {
  const { path, content } = await newStore();
  const first = open(path);
  await first.compact();
  first.close();
  damage(path, '.snapshot', 'old-2');
  const store = open(path, { onWarning() {} });
  assert.deepEqual(contentOf(store), content);
  await store.compact();
  assert.ok(!holdsDeletedFile(store));
  assertHealed(store, path);
});

test('a backup that finds the damage holds the right value', async () => {
  const { content, store, warned } = await withDamagedSnapshot('old-2');
  const copy = newPath();
  await store.backup(copy);
  assert.deepEqual(warned(), ['DAMAGED_SNAPSHOT']);
  store.close();
  assert.deepEqual(look(copy).content, content);
});

/** A writer that has all values in its cache, and a follower that has none, before a value is damaged. */
async function pairWithDamage(ending, name, options) {
  const { path } = await newStore(options);
  const quiet = { ...options, onWarning() {} };
  const writer = open(path, { ...quiet, cacheBytes: Infinity });
  for (const value of writer.dict('dict').values()) assert.equal(value.n, 0);
  const { onWarning, codes } = collector();
  const follower = open(path, { readOnly: true, onWarning });
  damage(path, ending, name);
  return { path, writer, follower, codes };
}

function assertFollows(follower, writer) {
  follower.refresh();
  assert.deepEqual(contentOf(follower), contentOf(writer));
}

test("an entry is rebuilt for the replay of another's edit, while following and at an open", async () => {
  const { path, writer, follower, codes } = await pairWithDamage('.snapshot', 'old-2');
  writer.dict('dict').get('old-2').n++;
  follower.refresh();
  assert.deepEqual(codes(), ['DAMAGED_SNAPSHOT']);
  assert.deepEqual(toPlain(follower.dict('dict').get('old-2')), { ...record('old-2'), n: 1 });
  const opened = look(path, { readOnly: true, onWarning() {} });
  assert.deepEqual(opened, { isFromIndex: true, content: contentOf(follower) });
  for (const store of [writer, follower]) store.close();
});

test('a reader recovers when another process has replaced the damaged snapshot meanwhile', async () => {
  for (const compactions of [0, 2]) {
    const { path, store, dict, file } = await withDamagedSnapshot('old-2');
    const follower = open(path, { readOnly: true, onWarning() {} });
    dict.get('old-2').n++;
    for (let i = 0; i < compactions; i++) await (dict.set('round', i), store.compact());
    if (canCheck('deleteOpen')) assert.ok(!fs.existsSync(file));
    assertFollows(follower, store);
    for (const each of [store, follower]) each.close();
    assert.equal(openDescriptors(path), 0);
  }
});

test('a store at a past generation rebuilds an entry after the damaged snapshot has gone', async () => {
  const { path, content, store, dict, file } = await withDamagedSnapshot('old-2');
  const past = open(path, { at: content.generation, onWarning() {} });
  dict.get('old-2').n++;
  if (canCheck('deleteOpen')) assert.ok(!fs.existsSync(file));
  assert.deepEqual(contentOf(past), content);
  for (const each of [store, past]) each.close();
});

test('a follower that cannot replay an edit goes on as soon as there is a later snapshot', async () => {
  const { path, writer, follower } = await pairWithDamage('.journal', 'new');
  const { generation } = follower;
  writer.dict('dict').get('new').n++;
  assert.throws(() => follower.refresh(), coded('CORRUPT', latest(path, '.journal')));
  assert.equal(follower.engine.generation, generation);
  writer.dict('dict').set('new', 'mended');
  await writer.compact();
  assertFollows(follower, writer);
  for (const store of [writer, follower]) store.close();
});

test('a new snapshot that is damaged takes no value from a follower', async () => {
  const { path } = await newStore({ count: 40, padding: 2000 });
  const { onWarning, codes } = collector();
  const [writer, follower] = [open(path), open(path, { readOnly: true, onWarning })];
  await writer.compact();
  const content = contentOf(writer);
  writer.close();
  damage(path, '.snapshot', 'item-39');
  follower.refresh();
  assert.deepEqual(codes(), ['DAMAGED_SNAPSHOT']);
  assert.deepEqual(contentOf(follower), content);
  follower.close();
});

const BEYOND_HELP = [
  ['in a snapshot with no history', '.snapshot', 'old-2', 'old-2', { history: 0 }],
  ['in a journal', '.journal', 'new', 'new', {}],
  ['in the edit of an entry', '.journal', 'edit', 'old-1', {}],
];
const CURES = {
  deleted: (dict, key) => assert.equal(dict.delete(key), true),
  overwritten: (dict, key) => dict.set(key, record('again')),
  cleared: (dict) => dict.clear(),
};

for (const [where, ending, name, key, options] of BEYOND_HELP) {
  test(`damage ${where} refuses that entry alone, until it is deleted or overwritten`, async () => {
    const original = await newStore(options);
    for (const cure of Object.values(CURES)) {
      const path = copyOf(original.path);
      const isCorrupt = coded('CORRUPT', damage(path, ending, name), 'perdure repair');
      const store = open(path, { history: 0 });
      const [dict, model] = [store.dict('dict'), new Map(original.content.dict)];
      assert.throws(() => dict.get(key).text, isCorrupt);
      assert.throws(() => toPlain(dict), isCorrupt);
      assert.throws(() => store.transaction(() => dict.set('a', 1).get(key).n++), isCorrupt);
      await assert.rejects(store.backup(newPath()), isCorrupt);
      await assert.rejects(store.compact(), isCorrupt);
      assert.deepEqual([...dict.keys()], [...model.keys()]);
      for (const [other, value] of model)
        if (other !== key) assert.deepEqual(toPlain(dict.get(other)), value);
      for (const each of [dict, model]) cure(each, key);
      assert.deepEqual(toPlain(dict), model);
      await store.compact();
      assertHealed(store, path);
    }
  });
}

test("a list's element that cannot be rebuilt can be overwritten, or cut off", async () => {
  const original = await newStore();
  for (const cure of [(list) => (list[4] = 'again'), (list) => list.length--]) {
    const path = copyOf(original.path);
    damage(path, '.journal', 'pushed');
    const store = open(path, { history: 0 });
    const [list, model] = [store.list('list'), [...original.content.list]];
    assert.throws(() => list[4].text, coded('CORRUPT'));
    assert.throws(() => list.pop().text, coded('CORRUPT'));
    assert.equal(list.length, 5);
    for (const each of [list, model]) cure(each);
    assert.deepEqual(toPlain(list), model);
    await store.compact();
    assertHealed(store, path);
  }
});

test('with any byte of its files flipped, a store gives each value right or refuses it', async () => {
  const { path, content } = await newStore({ history: 0, count: 2 });
  let refusals = 0;
  const unlessRefused = (check) => {
    try {
      check();
    } catch (error) {
      refusals += coded('CORRUPT')(error);
    }
  };
  const checkEach = (store) => {
    assert.equal(store.generation, content.generation);
    for (const [key, value] of content.dict)
      unlessRefused(() => assert.deepEqual(toPlain(store.dict('dict').get(key)), value));
    for (const [i, value] of content.list.entries())
      unlessRefused(() => assert.deepEqual(toPlain(store.list('list')[i]), value));
  };
  for (const file of [latest(path, '.snapshot'), latest(path, '.journal')]) {
    for (let at = 0, end = usedBytes(file); at < end; at++) {
      flip(file, at);
      unlessRefused(() => using(path, { readOnly: true }, checkEach));
      flip(file, at);
    }
  }
  assert.ok(refusals > 200, String(refusals));
  assert.equal(openDescriptors(path), 0);
});

test('a read that fails once is refused with its cause, and the next one succeeds', async () => {
  const { path } = await newStore();
  let failures = 0;
  const read = (real, ...args) => {
    if (failures-- > 0) throw systemError('EIO');
    return real(...args);
  };
  using(path, { on: quickDisk({ read }) }, (store) => {
    const dict = store.dict('dict');
    assert.ok(dict.has('new'));
    failures = 1;
    assert.throws(() => dict.get('new').text, coded('CORRUPT', 'EIO'));
    assert.equal(dict.get('new').text, '<new>');
  });
});

needs(test, 'deleteOpen')(
  'a store whose directory is deleted still reads every value, and can be backed up',
  async () => {
    const { path, content } = await newStore();
    const [store, copy] = [open(path), newPath()];
    fs.rmSync(path, { recursive: true });
    assert.throws(() => store.dict('dict').set('a', 1), coded('WRITE_FAILED'));
    await store.backup(copy);
    store.close();
    assert.deepEqual(look(copy).content, content);
  },
);

test("a store whose files are overwritten in place never gives the other files' values", async () => {
  const { path } = await newStore();
  const other = copyOf(path);
  for (const [i, each] of [path, other].entries())
    using(each, {}, (store) => store.dict('dict').set('twin', record(i)));
  const store = open(path);
  const dict = store.dict('dict');
  assert.ok(dict.has('twin'));
  copyOver(latest(other, '.journal'), latest(path, '.journal'));
  assert.throws(() => dict.get('twin').text, coded('STALE', 'overwritten'));
  await assert.rejects(store.backup(newPath()), coded('STALE', 'overwritten'));
  store.close();
});

test("a snapshot that a diverged copy's has overwritten is not taken for its own fallback", async () => {
  const { path } = await newStore();
  const other = copyOf(path);
  for (const [i, each] of [path, other].entries()) {
    const store = open(each);
    store.dict('dict').set('twin', record(i));
    await store.compact();
    store.close();
  }
  using(path, { readOnly: true }, (store) => {
    copyOver(latest(other, '.snapshot'), latest(path, '.snapshot'));
    assert.throws(() => store.dict('dict').get('twin').text, coded('STALE', 'overwritten'));
  });
});

test("a diverged copy's snapshot is no fallback for a journal that it has overwritten", async () => {
  const { path } = await newStore();
  const other = copyOf(path);
  const [store, theirs] = [open(path), open(other)];
  theirs.dict('dict').set('twin', record(1));
  await theirs.compact();
  theirs.close();
  using(path, {}, (writer) => writer.dict('dict').set('twin', record(0)));
  store.refresh();
  for (const file of filesOf(other)) copyOver(file, file.replace(other, path));
  assert.throws(() => store.dict('dict').get('twin').text, coded('STALE', 'overwritten'));
  store.close();
});

test('a snapshot that is wiped or cut short under an open store is rebuilt from the history', async () => {
  const wipe = (file) => patch(file, 0, Buffer.alloc(fs.statSync(file).size));
  for (const harm of [wipe, fs.truncateSync]) {
    const { path, content } = await newStore();
    const { onWarning, codes } = collector();
    const store = open(path, { onWarning });
    harm(latest(path, '.snapshot'));
    assert.deepEqual(contentOf(store), content);
    store.dict('dict').set('next', 1);
    assert.deepEqual(codes(), ['DAMAGED_SNAPSHOT']);
    assertHealed(store, path);
  }
});

test.run();
