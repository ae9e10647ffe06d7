// Values that a program holds behave the same when the cache is empty and everything else has been freed.
import assert from 'node:assert/strict';
import { toPlain } from 'perdure';
import { defineModel } from 'perdure/models';
import { test } from 'uvu';
import { assertSame, coded, collector, rollBack, turn } from '../../support/index.js';
import { collectNow } from '../../support/memory.js';
import { KINDS, onEachBackend, openApart } from '../../support/places.js';

const opened = [];
test.after.each(() => opened.splice(0).forEach((store) => store.close()));

/** Two openings of one store, as by two processes. */
function pair({ place = KINDS.flock(), ...options } = {}) {
  const defaults = { cacheBytes: 0, durability: 'relaxed', lateEdits: 'off' };
  const stores = [0, 1].map(() => openApart(place, { ...defaults, ...options }));
  stores[0].dict('noise').set(0, {}).set(1, {});
  opened.push(...stores);
  return stores;
}

/** Pushes all else out of the cache, and frees what nothing holds. The run of code goes on. */
function evict(store) {
  for (const value of store.dict('noise').values()) assert.ok(value);
  assert.equal(store.stats().cache.entries, 1);
  collectNow();
}

/** Makes a change, and compacts until its journal is deleted, so that other processes must reload. */
async function unseen(store, change = () => {}) {
  for (let i = 0; i < 4; i++) {
    await store.compact(store.list('sleep').push(i));
    if (i === 0) change();
  }
}

const numbered = (count) => Array.from({ length: count }, (_, n) => ({ n }));
/** The top-level list of a store, and one inside an entry. */
const LISTS = {
  'a list': (store) => store.list('list'),
  'a nested array': (store) =>
    (store.dict('d').get('k') ?? store.dict('d').getOrInsert('k', { items: [] })).items,
};

const record = () => ({
  n: 0,
  object: { deep: { n: 0 } },
  array: [{ n: 0 }],
  map: new Map([['k', { n: 0 }]]),
  set: new Set(),
  date: new Date(0),
  url: new URL('https://example.org/?n=0'),
  error: Object.assign(new Error('kept'), { stack: 'none', n: 0 }),
});

/** For each kind of part: how to reach it, and how to change it. */
const count = (part) => part.n++;
const PARTS = {
  entry: [(it) => it, count],
  object: [(it) => it.object.deep, count],
  array: [(it) => it.array, (array) => array.push(array.length)],
  element: [(it) => it.array[0], count],
  map: [(it) => it.map, (map) => map.set(map.size, 0)],
  'value in a map': [(it) => it.map.get('k'), count],
  set: [(it) => it.set, (set) => set.add(set.size)],
  date: [(it) => it.date, (date) => date.setTime(date.getTime() + 1)],
  url: [(it) => it.url, (url) => (url.pathname += 'x')],
  searchParams: [(it) => it.url.searchParams, (parameters) => parameters.append('n', '1')],
  error: [(it) => it.error, count],
};

/** Things that may happen to the store while a part is held. */
const EVENTS = {
  nothing() {},
  'its own compaction': (mine) => mine.compact(),
  "another's compaction": (mine, theirs) => theirs.compact(),
  'a clear that is rolled back': (mine) =>
    rollBack(mine, () => {
      mine.dict('all').clear();
      mine.list('queue').length = 0;
      evict(mine);
    }),
  'a drop that is rolled back': (mine) =>
    rollBack(mine, () => {
      mine.drop('all');
      mine.drop('queue');
      evict(mine);
    }),
  'a sort': (mine) => mine.list('queue').sort((a, b) => (a.name < b.name ? -1 : 1)),
  "another's reverse and unshift": (mine, theirs) => theirs.list('queue').reverse().unshift({}),
  'a splice and a shift': (mine) => {
    mine.list('queue').splice(0, 0, {}, {}, {});
    mine.list('queue').shift();
  },
  'the removal of most entries': (mine, theirs) =>
    theirs.transaction(() => {
      const [all, queue] = [theirs.dict('all'), theirs.list('queue')];
      for (let n = 0; n < 400; n++) all.set(n, n);
      for (let n = 0; n < 400; n++) all.delete(n);
      all.delete('first');
      queue.unshift(...numbered(400));
      queue.splice(0, 400);
    }),
  'a reload': (mine, theirs) => unseen(theirs),
};

onEachBackend(test, 'a held part stays identical and live, whatever happens', async (place) => {
  const [mine, theirs] = pair({ place });
  mine.dict('all').set('first', 0);
  let cases = Object.entries(PARTS).flatMap(([name, [reach, change]]) => {
    mine.dict('all').set(name, { name, ...record() });
    mine.list('queue').push({ name, ...record() });
    return [
      (store) => store.dict('all').get(name),
      (store) => store.list('queue').find((it) => it.name === name),
    ].map((find) => {
      const model = { name, ...record() };
      return { name, find, reach, change, model, held: reach(find(mine)) };
    });
  });
  evict(mine);
  for (const [event, happen] of Object.entries(EVENTS)) {
    await happen(mine, theirs);
    await turn();
    evict(mine);
    // A reload gives a wrapped value a new state, whatever the cache's size.
    if (event === 'a reload') cases = cases.filter(({ name }) => name !== 'searchParams');
    for (const { held, change, reach, model } of cases) [held, reach(model)].forEach(change);
    evict(mine);
    theirs.refresh();
    for (const { name, find, reach, model, held } of cases) {
      assert.ok(reach(find(mine)) === held, `${name} after ${event}`);
      assertSame(find(theirs), model, `${name} after ${event}`);
    }
  }
});

onEachBackend(test, 'what nobody holds is freed, and reads the same again', (place) => {
  const [mine] = pair({ place });
  const dict = mine.dict('all');
  const references = Object.entries(PARTS).map(([name, [reach, change]]) => {
    change(reach(dict.getOrInsert(name, record())));
    return new WeakRef(reach(dict.get(name)));
  });
  evict(mine);
  assert.equal(references.filter((reference) => reference.deref()).length, 0);
  for (const [name, [reach, change]] of Object.entries(PARTS)) {
    const model = record();
    change(reach(model));
    assertSame(dict.get(name), model);
  }
});

onEachBackend(test, "a held part shows another's edits, and their removal of it", (place) => {
  const [mine, theirs] = pair({ place });
  const held = mine.dict('d').getOrInsert('k', record()).object.deep;
  evict(mine);
  theirs.refresh();
  theirs.dict('d').get('k').object.deep.n = 7;
  mine.refresh();
  assert.equal(held.n, 7);
  evict(mine);
  theirs.dict('d').set('k', record());
  assert.throws(() => held.n++, coded('STALE', 'd.k.object.deep'));
});

test('a value that this thread removed stays whole after its files are gone', async () => {
  const [mine] = pair({ history: 0 });
  const removals = [
    (dict) => dict.delete('k'),
    (dict) => dict.clear(),
    (dict) => dict.set('k', 0),
    () => mine.drop('d'),
  ];
  for (const remove of removals) {
    const held = mine.dict('d').set('k', record()).get('k');
    evict(mine);
    remove(mine.dict('d'));
    await mine.compact();
    evict(mine);
    assertSame(held, record());
    mine.dict('again').set('k', held);
    evict(mine);
    held.object.deep.n = 1;
    assert.ok(mine.dict('again').get('k') === held);
    assert.equal(toPlain(mine.dict('again')).get('k').object.deep.n, 1);
  }
});

test('a held part follows a move, also into another store and across an eviction', () => {
  const [[mine], [elsewhere, observer]] = [pair(), pair()];
  const [queue, done] = [mine.list('queue'), mine.list('done')];
  queue.push(record(), record(), record());
  const held = queue.map((it) => it.object.deep);
  evict(mine);
  done.push(queue.shift());
  // The copy is made first, and nothing holds it when its original is removed.
  done.push(queue[0]);
  elsewhere.list('done').push(queue[1]);
  [mine, elsewhere].forEach(evict);
  queue.length = 0;
  [mine, elsewhere].forEach(evict);
  held.forEach((part, i) => (part.n = i + 1));
  observer.refresh();
  const parts = [...done, ...observer.list('done')].map((it) => it.object.deep);
  assertSame(parts, [{ n: 1 }, { n: 2 }, { n: 3 }]);
  assert.ok(parts[0] === held[0] && parts[1] === held[1]);
});

test('a held attachment, iterator or wrapper keeps its entry', async () => {
  const [mine, theirs] = pair();
  const dict = mine.dict('d');
  dict.set('file', { file: mine.attach('bytes') }).set('wrapped', record());
  dict.set('map', record()).set('array', record());
  evict(mine);
  const { file } = dict.get('file');
  const iterators = [dict.get('map').map.values(), dict.get('array').array.values()];
  const keys = dict.keys();
  // As Vue does, which finds its wrappers by the identity of what they wrap.
  const wrappers = new WeakMap();
  const wrap = (it) => wrappers.get(it) ?? wrappers.set(it, new Proxy(it, {})).get(it);
  const wrapper = wrap(dict.get('wrapped').array);
  assert.equal(keys.next().value, 'file');
  evict(mine);
  await theirs.compact(theirs.dict('d').get('map').map.set('more', { n: 1 }));
  await turn();
  evict(mine);
  wrapper.push(1);
  assert.ok(dict.get('file').file === file && wrap(dict.get('wrapped').array) === wrapper);
  assertSame([file.load(), dict.get('wrapped').array], ['bytes', [{ n: 0 }, 1]]);
  const [inMap, inArray] = iterators.map((iterator) => [...iterator]);
  assertSame([inMap, [...keys]], [numbered(2), ['wrapped', 'map', 'array']]);
  assert.ok(inMap[0] === dict.get('map').map.get('k') && inArray[0] === dict.get('array').array[0]);
});

for (const [where, listIn] of Object.entries(LISTS)) {
  test(`an original is found in ${where} whose elements were freed`, async () => {
    const [mine, theirs] = pair();
    const originals = [{ tags: [{}] }, [[], {}], new Date(0), new Map([[0, [{}]]]), { n: 4 }];
    const assertFound = (indexes) => {
      evict(mine);
      const found = originals.map((original) => listIn(mine).indexOf(original));
      assert.deepEqual(found, indexes);
      assert.ok(listIn(mine).includes(originals[0]) && !listIn(mine).includes({ n: 4 }));
    };
    listIn(mine).push(...originals);
    assertFound([0, 1, 2, 3, 4]);
    listIn(mine)[0].tags.unshift({ more: [{}] });
    listIn(mine)[1].shift();
    assertFound([0, 1, 2, 3, 4]);
    assert.equal(listIn(mine)[0].tags.indexOf(originals[0].tags[0]), 1);
    assert.equal(listIn(mine)[1].indexOf(originals[1][1]), 0);
    listIn(theirs).unshift({ theirs: [{}] });
    listIn(theirs)[1].tags.unshift({});
    mine.refresh();
    assertFound([1, 2, 3, 4, 5]);
    assert.equal(listIn(mine)[1].tags.indexOf(originals[0].tags[0]), 2);
    rollBack(mine, () => {
      listIn(mine)[2] = {};
      listIn(mine).shift();
      evict(mine);
    });
    await mine.compact();
    assertFound([1, 2, 3, 4, 5]);
    listIn(mine).push(originals[1], listIn(mine).splice(3, 1)[0]);
    listIn(mine)[3] = {};
    assertFound([1, 2, 6, -1, 4]);
    assert.equal(listIn(mine).lastIndexOf(originals[1]), 5);
    await unseen(theirs);
    assertFound([1, 2, 6, -1, 4]);
  });

  test(`the position guard of ${where} throws after an eviction, but only if elements moved`, async () => {
    const [mine, theirs] = pair();
    listIn(mine).push(...numbered(8));
    const read = () => listIn(mine).findIndex(({ n }) => n === 7);
    const shift = () => listIn(theirs).shift();
    const hear = () => mine.dict('noise').set(2, mine.generation);
    const free = () => evict(mine);
    const write = () => listIn(mine).splice(0, 1, { n: 0 });
    for (const steps of [
      [read, free, shift],
      [read, shift, hear, free],
      [read, free, shift, hear, free],
    ]) {
      await turn();
      steps.forEach((step) => step());
      assert.throws(write, coded('STALE', 'by position'));
      // The error counts as a new read of the list.
      free();
      write();
    }
    for (const steps of [
      [read, free],
      [free, shift, hear, free],
      [shift, hear, free, read, free],
      [read, shift, hear, free, read, free],
      [read, free, () => (listIn(theirs)[1].inside = true), hear, free],
    ]) {
      await turn();
      steps.forEach((step) => step());
      write();
    }
  });
}

test('the position guard tells the arrays of a freed entry apart', async () => {
  const [mine, theirs] = pair();
  const entry = (store) => store.dict('d').get('k');
  mine.dict('d').set('k', { letters: ['a', 'b'], log: [] });
  await turn();
  const index = entry(mine).letters.indexOf('b');
  entry(theirs).log.push('theirs');
  mine.refresh();
  evict(mine);
  entry(mine).letters[index] = 'mine';
  assertSame(entry(mine), { letters: ['a', 'mine'], log: ['theirs'] });
});

/** Like `unseen`, but synchronous. It relies on `close` to finish each compaction. */
function unseenNow(place, change) {
  for (const step of [() => {}, change]) {
    const other = openApart(place, { history: 0, durability: 'relaxed' });
    step(other);
    other.compact(other.list('sleep').push(0)).catch(() => {});
    other.close();
  }
}

test('a reload keeps the position guard of a freed entry', async () => {
  for (const reloadsWhileFreed of [false, true]) {
    const place = KINDS.flock();
    const [mine] = pair({ place });
    const dict = mine.dict('d').set('moved', ['a', 'b', 'c']).set('same', ['a', 'b', 'c']);
    await turn();
    const [moved, same] = ['moved', 'same'].map((key) => dict.get(key).indexOf('b'));
    evict(mine);
    unseenNow(place, (other) => other.dict('d').get('moved').shift());
    if (reloadsWhileFreed) mine.refresh();
    assert.throws(() => dict.get('moved').splice(moved, 1), coded('STALE', 'by position'));
    dict.get('same').splice(same, 1);
    assertSame([...dict.values()].map(String), ['b,c', 'a,c']);
  }
});

test('a reload keeps the original of a freed element that has been edited', () => {
  const place = KINDS.flock();
  const [mine] = pair({ place });
  const [list, original] = [mine.list('list'), { n: 0 }];
  list.push(original);
  list[0].n++;
  evict(mine);
  unseenNow(place, (other) => other.list('list').unshift({}));
  mine.refresh();
  assert.equal(list.indexOf(original), 1);
});

test('a reload keeps the originals of an array as it is now, not as it was stored', () => {
  for (const isEvicted of [false, true]) {
    const place = KINDS.flock();
    const [mine, theirs] = pair({ place, cacheBytes: isEvicted ? 0 : Infinity });
    const originals = numbered(3);
    const itemsOf = (store) => store.dict('d').get('k').items;
    mine.dict('d').set('k', { items: isEvicted ? originals.slice(1) : originals });
    if (isEvicted) evict(mine, itemsOf(mine).unshift(originals[0]));
    theirs.refresh();
    itemsOf(theirs).splice(0, 2);
    mine.refresh();
    unseenNow(place, () => {});
    mine.refresh();
    const indexes = originals.map((original) => itemsOf(mine).indexOf(original));
    assert.deepEqual(indexes, [-1, -1, 0]);
  }
});

test('an element of a list that another process has dropped is named by the index that it had', () => {
  const [mine, theirs] = pair();
  const list = mine.list('list');
  list.push(...numbered(3));
  const held = list[2];
  list.shift();
  theirs.drop('list');
  mine.refresh();
  assert.throws(() => held.n++, coded('STALE', 'list[1]'));
});

test('a symbol key stays though nobody holds its value, which is freed once the key is gone', () => {
  const [mine] = pair();
  const tag = Symbol('tag');
  const dict = mine.dict('d');
  const names = ['entry', 'object', 'array', 'map', 'set'];
  const partOf = (name) => PARTS[name][0](dict.get(name));
  for (const name of names) dict.set(name, record());
  names.forEach((name) => (partOf(name)[tag] = name));
  evict(mine);
  assert.deepEqual(
    names.map((name) => partOf(name)[tag]),
    names,
  );
  const references = names.slice(0, 3).map((name) => new WeakRef(partOf(name)));
  evict(mine);
  references.forEach((reference) => delete reference.deref()[tag]);
  evict(mine);
  assert.equal(references.filter((reference) => reference.deref()).length, 0);
});

test("a late edit is reported after its copy's eviction, and saved with 'save'", async () => {
  for (const lateEdits of ['sample', 'save']) {
    const { codes, onWarning } = collector();
    const [mine, theirs] = pair({ lateEdits, onWarning });
    const [whole, part] = [{ list: [] }, []];
    mine.dict('d').set('whole', whole).getOrInsert('host', {}).part = part;
    for (const n of [1, 2]) {
      evict(mine);
      whole.list.push(n);
      part.push(n);
      mine.dict('d').get('whole').live = n;
    }
    evict(mine);
    await turn();
    const list = lateEdits === 'save' ? [1, 2] : [];
    assertSame([...theirs.dict('d').values()], [{ list, live: 2 }, { part: list }]);
    assert.deepEqual(codes(), lateEdits === 'save' ? [] : ['LATE_EDIT', 'LATE_EDIT']);
  }
});

onEachBackend(
  test,
  'an entry that is edited very often is right at each new read',
  async (place) => {
    const [mine, theirs] = pair({ place });
    const model = { n: 0, queue: [], seen: new Map() };
    const entry = (store) => store.dict('d').get('k');
    const edit = (it, n) => {
      it.n++;
      it.queue.push({ n });
      it.seen.set(n % 7, n);
      if (n % 3 === 0) it.queue.shift();
      if (n % 5 === 0) it.seen.delete((n + 3) % 7);
    };
    mine.dict('d').set('k', model);
    for (let n = 0; n < 200; n++) {
      const store = n % 4 ? mine : theirs;
      store.transaction(() => [entry(store), model].forEach((it) => edit(it, n)));
      if (n % 30 === 0) rollBack(mine, () => edit(entry(mine), n));
      if (n === 120) await theirs.compact();
      if (n % 33 !== 0) continue;
      mine.refresh();
      evict(mine);
      assertSame(entry(mine), model);
    }
  },
);

onEachBackend(
  test,
  "a model's instance saves and reloads after its entry was freed",
  async (place) => {
    const stores = pair({ place });
    const [Mine, Theirs] = stores.map((storage) => {
      class Note {
        name = '';
        tags = [];
      }
      return defineModel(Note, 'notes/{name}', { storage });
    });
    const note = Mine.create({ name: 'a', tags: ['first'] });
    const { tags } = note;
    evict(stores[0]);
    await turn();
    Theirs.get({ name: 'a' }).tags.push('theirs');
    await turn();
    evict(stores[0]);
    // An edit in place, after which the entry has no packed form to compare.
    stores[1].dict('notes/').get('a').tags.push('in place');
    await turn();
    evict(stores[0]);
    tags.push('mine');
    await turn();
    assert.deepEqual([...Theirs.get({ name: 'a' }).tags], ['first', 'theirs', 'in place', 'mine']);
  },
);

test.run();
