// Every module, under the rules of each platform.
import assert from 'node:assert/strict';
import { openStore } from 'perdure';
import { openQueue } from 'perdure/queue';
import { test } from 'uvu';
import { File } from '../../dist/storage/disk/file.js';
import { Lease } from '../../dist/storage/disk/lease.js';
import { replaceFile } from '../../dist/storage/disk/replace.js';
import { StoreFolder } from '../../dist/storage/directory/folder.js';
import { repair } from '../../dist/storage/repair/repair.js';
import { verify } from '../../dist/storage/repair/verify.js';
import { defineModelOn } from '../../dist/files/models/define.js';
import { Shelf } from '../../dist/files/shelf/shelf.js';
import { openTreeOn, saveTreeOn } from '../../dist/files/tree/tree.js';
import { indexEagerly, indexLoads } from '../core/features/pressure.js';
import { apart, coded, turn } from '../support/index.js';
import { simulate, steps } from './campaign.js';
import { SimulatedDisk } from './disk.js';
import { PLATFORMS } from './platforms.js';

const [COMPOSED, DECOMPOSED] = ['caf\u00e9', 'cafe\u0301'];
const TOUR = steps('0 commit, 1 look, 0 compact, 0 finishSnapshots, 1 commit');

class Note {
  name = '';
  text = '';
}

const textOf = async (stream) => Buffer.concat(await stream.toArray()).toString();

for (const platform of Object.values(PLATFORMS)) {
  const twins = ['T', 't', '\u0416', '\u0436', COMPOSED, 'CAFE\u0301'];
  // A disk that decomposes names has only one way to store these two.
  if (!platform.store) twins.push(DECOMPOSED);

  /** `body` gets functions that each start another process. */
  const under = (title, body) =>
    test(`${platform.name}: ${title}`, () => {
      const disk = new SimulatedDisk(platform);
      const start = () => disk.mount().fs;
      return body({
        disk,
        start,
        store: (options, path = '/Data/Store') =>
          openStore(apart(path, start()), { onWarning: assert.fail, ...options }),
        shelf: (options) => new Shelf(start(), '/Data/Shelf', options),
        notes: (options = {}) => defineModelOn(start(), Note, '/Data/{name}.json', options),
        /** Opens a file as another program would. Gives the function that closes it. */
        hold(path) {
          const file = new File(disk.mount().system, path, 'read');
          return () => file.close();
        },
        namesIn: (path) => [...disk.find(path).entries.keys()].sort(),
      });
    });

  under('a power cut during a compaction beside a reader loses no commit', async () => {
    const { states } = await simulate(0, { platform, script: TOUR, strikes: () => false });
    assert.ok(states > 100);
  });

  under('compactions and new index files beside idle readers leave a sound store', async (on) => {
    indexEagerly(true);
    try {
      const options = { history: 0, cacheBytes: 0 };
      const writer = on.store(options);
      const readers = [];
      const loadsBefore = indexLoads.count;
      for (let round = 0; round < 3; round++) {
        for (let key = 0; key < 4; key++) writer.dict('d').set(`${round}-${key}`, 'x'.repeat(99));
        await writer.compact();
        on.store(options).close();
        readers.push(on.store({ ...options, readOnly: true }));
        assert.deepEqual(verify(new StoreFolder(on.start(), '/Data/Store')).faults, []);
      }
      assert.ok(indexLoads.count >= loadsBefore + 3);
      assert.equal(writer.stats().oldestGeneration, writer.generation);
      for (const reader of readers) assert.equal(reader.dict('d').get('2-3'), 'x'.repeat(99));
      for (const store of [...readers, writer]) store.close();
      const data = on.namesIn('/Data/Store').filter((name) => !name.startsWith('perdure.'));
      assert.equal(data.length, 2, data.join());
    } finally {
      indexEagerly(false);
    }
  });

  for (const locking of ['flock', 'lockfile']) {
    under(
      `named locks exclude waiters, whatever the case of their path (${locking})`,
      async (on) => {
        const paths = ['/Data/Store', '/data/store', '/DATA/Store'];
        const stores = paths.map((path) => on.store({ locking }, path));
        const add = async (store) => {
          const count = store.dict('d').get('count') ?? 0;
          await turn();
          store.dict('d').set('count', count + 1);
        };
        const work = async (store) => {
          for (let i = 0; i < 3; i++) await store.withLock('lock', () => add(store));
        };
        await Promise.all(stores.map(work));
        assert.equal(stores[0].dict('d').get('count'), 9);
        for (const store of stores) store.close();
      },
    );

    under(`a shelf changes and deletes what is being streamed (${locking})`, async (on) => {
      const shelf = on.shelf({ locking });
      const entry = shelf.entry('a', 'b').put('x.txt', 'first');
      const streams = [entry.stream('x.txt')];
      streams.push(entry.put('x.txt', 'second', { meta: { n: 1 } }).stream('x.txt'));
      assert.equal(entry.remove('x.txt'), true);
      assert.deepEqual(entry.files(), []);
      streams.push(entry.put('x.txt', 'third').stream('x.txt'));
      assert.equal(shelf.entry('a').delete(), true);
      assert.deepEqual([...shelf], []);
      assert.deepEqual(await Promise.all(streams.map(textOf)), ['first', 'second', 'third']);
      await turn();
      assert.doesNotMatch(on.namesIn('/Data/Shelf').join(), /perdure-/);
    });
  }

  under('a lease outlasts a blocked holder, and ends with one whose process id lives on', (on) => {
    const holder = on.disk.mount();
    const options = { locking: 'lockfile', lockTimeout: 0 };
    const entry = on.shelf(options).entry('e');
    const store = on.store(options);
    const writes = [() => store.dict('d').set('a', 1), () => entry.assign({ a: 1 })];
    for (const write of writes) write();
    for (const path of ['/Data/Store/perdure.commit.lease', '/Data/Shelf/e/perdure.edit.lease'])
      assert.ok(new Lease(holder.fs, path).tryAcquire());
    for (const afterMs of [0, 60_000]) {
      on.disk.nowMs += afterMs;
      for (const write of writes) assert.throws(write, coded('LOCK_TIMEOUT'));
    }
    holder.kill();
    for (const write of writes) write();
    store.close();
  });

  under('a cleaning keeps attachments that the disk spells in another way', async (on) => {
    const store = on.store();
    const places = twins.map((name) => ({ name: `${name}.txt`, folder: name }));
    store.list('l').push(...places.map((place) => store.attach(place.name, place)));
    await store.compact();
    assert.deepEqual(
      store.list('l').map((attachment) => attachment.load()),
      places.map(({ name }) => name),
    );
    store.close();
  });

  under('two workers do each job of a queue once', async (on) => {
    const stores = [on.store(), on.store()];
    const queues = stores.map((store) => openQueue(store));
    for (let n = 0; n < 6; n++) queues[0].add(n);
    const done = [];
    const syncing = setInterval(() => on.disk.finishSyncs(), 1);
    const handle = async ({ data }) => void done.push(await turn().then(() => data));
    await Promise.all(queues.map((queue) => queue.work(handle, { until: 'empty' })));
    clearInterval(syncing);
    assert.deepEqual(done.sort(), [0, 1, 2, 3, 4, 5]);
    for (const store of stores) store.close();
  });

  under('a repair works beside a process that has the files open', (on) => {
    const store = on.store();
    for (const item of ['first', 'second', 'third']) store.list('l').push(item);
    store.close();
    const path = '/Data/Store/0000000000000001.journal';
    const closers = [on.hold(path), on.hold('/Data/Store/perdure.store')];
    const journal = on.disk.find(path);
    journal.change({ data: Buffer.from('X'), position: journal.cache.view().indexOf('third') });
    assert.equal(repair(new StoreFolder(on.start(), '/Data/Store')).isRebuilt, true);
    assert.deepEqual(verify(new StoreFolder(on.start(), '/Data/Store')).faults, []);
    for (const close of closers) close();
    const repaired = on.store();
    assert.deepEqual([...repaired.list('l')], ['first', 'second']);
    repaired.close();
  });

  under('a shelf keeps twins apart, and gives names back as they were given', (on) => {
    const shelf = on.shelf();
    for (const round of ['old', 'new']) {
      for (const name of twins) {
        shelf.entry('files').put(`${name}.txt`, round + name, { fileMeta: { name } });
        shelf.entry('entries', name).put('x.txt', round + name);
      }
    }
    for (const [at, name] of twins.entries()) {
      const [files, entries] = [shelf.entry('files'), shelf.entry('entries')];
      const left = twins.slice(at).sort();
      assert.deepEqual(files.files().sort(), left.map((each) => `${each}.txt`).sort());
      assert.deepEqual([...entries].map((each) => each.name).sort(), left);
      assert.equal(files.get(`${name}.txt`), `new${name}`);
      assert.equal(files.fileMeta(`${name}.txt`).name, name);
      assert.equal(entries.entry(name).get('x.txt'), `new${name}`);
      const remove = () => [files.remove(`${name}.txt`), entries.entry(name).delete()];
      assert.deepEqual([remove(), remove()].flat(), [true, true, false, false]);
    }
    shelf.entry('Keep').put('A.txt', 'kept');
    assert.equal(shelf.entry('keep').delete(), false);
    assert.throws(() => shelf.entry('Keep').get('a.txt'), coded('NOT_FOUND'));
    shelf.entry('Keep').put('Rows.json', [{ n: 1 }]);
    assert.deepEqual([shelf.table('Rows.json').length, shelf.table('rows.json').length], [1, 0]);
  });

  under('a shelf keeps the twins of a folder that is added from another disk', (on) => {
    const fs = on.start();
    for (const name of ['A', 'b']) replaceFile(fs, `/From/${name}.txt`, Buffer.from(name));
    const { entries } = on.disk.find('/From');
    entries.set('a.txt', entries.get('b.txt')).delete('b.txt');
    const added = on.shelf().add('/From').entry('From');
    assert.deepEqual(
      added.files().map((name) => name + added.get(name)),
      ['A.txtA', 'a.txtb'],
    );
  });

  under('a tree keeps twins apart, and can be saved again', (on) => {
    const keys = new Set([...twins, DECOMPOSED, 'u\u0308']);
    for (const round of [1, 2]) {
      const value = Object.fromEntries([...keys].map((key) => [key, { [key]: [key, round] }]));
      saveTreeOn(on.start(), '/Data/Tree', value);
      assert.deepEqual(openTreeOn(on.start(), '/Data/Tree').load(), value);
    }
  });

  under('models keep twins apart, and are saved, moved and deleted beside a reader', (on) => {
    const notes = on.notes();
    for (const name of twins) notes.create({ name, text: name });
    const close = on.hold('/Data/T.json');
    notes.get({ name: 'T' }).text = 'changed';
    const closeNew = on.hold('/Data/T.json');
    notes.get({ name: 'T' }).name = 'Moved';
    notes.delete({ name: '\u0436' });
    notes.create({ name: 'T', text: 'again' });
    const expected = twins.filter((name) => name !== 'T' && name !== '\u0436');
    assert.deepEqual(
      on
        .notes()
        .list()
        .map(({ name, text }) => `${name}=${text}`)
        .sort(),
      [...expected.map((name) => `${name}=${name}`), 'Moved=changed', 'T=again'].sort(),
    );
    close();
    closeNew();
    assert.doesNotMatch(on.namesIn('/Data').join(), /perdure/);
  });

  under('a model lists what it gets, whatever the case of a fixed name', (on) => {
    replaceFile(on.start(), '/Data/a/Note.json', Buffer.from('{}'));
    const notes = defineModelOn(on.start(), Note, '/Data/{name}/note.json', {});
    assert.deepEqual(notes.list(), [notes.get({ name: 'a' })]);
  });

  under('a model that drops its last attachment leaves no folder', (on) => {
    const notes = defineModelOn(on.start(), Note, '/Data/{name}/note.json', { infer: true });
    notes.create({
      name: 'a',
      log: notes.attach(Buffer.from('text'), { name: 'deleted', folder: 'logs' }),
    });
    assert.equal(on.start().list('/Data/a/logs').length, 1);
    notes.destroy();
    assert.deepEqual(on.start().list('/Data'), []);
  });

  if (!platform.pinsOpenFiles) continue;

  under('a folder that another program holds stays whole and readable', (on) => {
    const entry = on.shelf().entry('e').put('x.txt', 'old');
    saveTreeOn(on.start(), '/Data/Tree', { x: 'old' });
    const closers = ['/Data/Shelf/e/x.txt', '/Data/Tree/x.txt'].map(on.hold);
    const changes = [
      () => entry.delete(),
      () => saveTreeOn(on.start(), '/Data/Tree', { x: 'new' }),
    ];
    const read = () => [entry.exists, openTreeOn(on.start(), '/Data/Tree').load().x];
    for (const change of changes) assert.throws(change, coded('WRITE_FAILED', 'Close the program'));
    assert.deepEqual(read(), [true, 'old']);
    assert.deepEqual(on.namesIn('/Data'), ['Shelf', 'Tree']);
    for (const step of [...closers, ...changes]) step();
    assert.deepEqual(read(), [false, 'new']);
  });
}

test.run();
