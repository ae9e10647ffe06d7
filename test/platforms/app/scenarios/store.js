import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join, resolve } from 'node:path';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { openStore } from 'perdure';
import { ALL_FLOCKS, ALL_LOCKS, EACH_PROVIDER, filesOf, finishAll, hearAll } from '../tools.js';
import { node, options, PACKAGE, PATIENCE_MS, range, startProcess, stopAll } from '../tools.js';
import { until, verify } from '../tools.js';

const sum = (numbers) => [...numbers].reduce((a, b) => a + b, 0);

/**
 * Opens or creates the store. Then, `count` times, it takes a ticket number and moves 1 between two
 * accounts.
 */
function transfer({ openStore, options, say }, path, count) {
  const store = openStore(path, options);
  const bank = store.object('bank', { ada: 1000, bob: 0 });
  const counts = store.dict('counts');
  for (let i = 0; i < count; i++) {
    say(counts.update('ticket', (n = 0) => n + 1));
    store.transaction(() => (bank.ada--, bank.bob++));
  }
}

async function transferFrom(paths) {
  const total = paths.length * 40;
  const tickets = await finishAll(paths.map((path) => startProcess(transfer, path, 40)));
  assert.deepEqual(
    tickets.flat().sort((a, b) => a - b),
    range(total).map((i) => i + 1),
  );
  const store = openStore(paths[0], options);
  assert.deepEqual({ ...store.object('bank') }, { ada: 1000 - total, bob: total });
  store.close();
  verify(paths[0]);
}

export default [
  {
    title: 'processes create a store together, count and transfer',
    locks: ALL_LOCKS,
    run: () => transferFrom(['store', 'store', 'store']),
  },
  {
    title: 'paths that differ in case are one store',
    locks: ALL_LOCKS,
    async run() {
      fs.mkdirSync('Data/Store', { recursive: true });
      const paths = ['Data/Store', 'data/store', resolve('DATA/STORE')];
      await transferFrom(paths);
      const [first, second] = paths.map((path) =>
        openStore(path, { ...options, lockTimeout: 2000 }),
      );
      const [ours, theirs] = [first.dict('counts'), second.dict('counts')];
      first.transaction(() => {
        ours.set('ticket', 0);
        theirs.update('ticket', (n) => n + 1);
      });
      assert.equal(ours.get('ticket'), 1);
      for (const store of [first, second]) store.close();
    },
  },
  {
    title: 'kills at random moments lose no commit that had returned',
    locks: ALL_LOCKS,
    warnings: ['PERDURE_DISCARDED_TAIL'],
    async run() {
      async function write({ openStore, options, say }, name) {
        const store = openStore('store', options);
        const [lengths, items] = [store.dict('lengths'), store.list(name)];
        for (let i = 1; ; i++) {
          store.transaction(() => lengths.set(name, items.push('x'.repeat(i % 500))));
          say(i);
          if (i % 7 === 0) await store.compact();
        }
      }
      const returned = new Map();
      const killInTurn = async (lane) => {
        for (const name of range(3).map((round) => `writer-${lane}-${round}`)) {
          const writer = startProcess(write, name);
          await writer.hear(1 + Math.floor(Math.random() * 14));
          await sleep(Math.random() * 50);
          returned.set(name, (await writer.kill()).length);
        }
      };
      await Promise.all(range(2).map(killInTurn));
      const store = openStore('store', options);
      for (const [name, count] of returned) {
        const items = [...store.list(name)];
        assert.ok([count, count + 1].includes(items.length), `${items.length} of ${count}`);
        assert.equal(store.dict('lengths').get(name), items.length);
        items.forEach((item, i) => assert.equal(item, 'x'.repeat((i + 1) % 500)));
      }
      await store.compact();
      store.close();
      verify('store');
    },
  },
  {
    title: 'compaction beside idle and busy readers',
    locks: ALL_LOCKS,
    async run() {
      const store = openStore('store', options);
      const bank = store.dict('bank');
      store.transaction(() => range(20).forEach((i) => bank.set(i, 100)));
      async function read({ openStore, options, assert, say, isStopped, block, turn }, isIdle) {
        // The idle one blocks, and so keeps the old files open.
        const store = openStore('store', isIdle ? options : { readOnly: true });
        const bank = store.dict('bank');
        const check = () =>
          assert.equal(
            [...bank.values()].reduce((a, b) => a + b),
            2000,
          );
        for (check(), say(); !isStopped();) {
          if (isIdle) block(20);
          else (await turn(), check());
        }
        store.refresh();
        check();
        say(bank.get(0));
        if (isIdle) await store.compact();
      }
      const readers = [startProcess(read, true), startProcess(read, false)];
      await hearAll(readers);
      for (const round of range(8)) {
        store.transaction(() => bank.set(0, bank.get(0) + 1).set(round + 1, 99));
        await store.compact();
      }
      verify('store');
      const newcomer = openStore('store', { readOnly: true });
      assert.equal(newcomer.dict('bank').get(0), 108);
      newcomer.close();
      for (const said of await stopAll(readers)) assert.equal(said.at(-1), 108);
      bank.set('last', 0);
      await store.compact();
      assert.equal(sum(bank.values()), 2000);
      store.close();
      assert.equal(filesOf('store', '.snapshot').length, 2);
      verify('store');
    },
  },
  {
    title: 'a big store with its index file and a small cache, beside compactions',
    locks: ALL_FLOCKS,
    async run() {
      const store = openStore('store', { cacheBytes: 1 << 18 });
      const pages = store.dict('pages');
      store.transaction(() => {
        for (const id of range(3000)) pages.set(id, { text: `${id} `.repeat(500), round: 0 });
      });
      await store.compact();
      await until(() => store.stats().indexFileBytes > 0);
      const reader = startProcess(async ({ openStore, assert, say, isStopped, turn }) => {
        const store = openStore('store', { cacheBytes: 1 << 18 });
        const pages = store.dict('pages');
        for (; !isStopped(); say(), await turn()) {
          for (let i = 0; i < 50; i++) {
            const id = Math.floor(Math.random() * 3000);
            assert.equal(pages.get(id).text, `${id} `.repeat(500));
          }
        }
        store.refresh();
        assert.ok(store.stats().cache.entries < 1000);
        say(pages.update(0, (page) => void page.round++).round);
        store.close();
      });
      await reader.hear();
      for (const round of [1, 2, 3]) {
        const before = fs.readFileSync('store/perdure.index');
        pages.get(0).round = round;
        await store.compact();
        await until(() => !before.equals(fs.readFileSync('store/perdure.index')));
        await reader.hearMore();
      }
      assert.equal((await reader.stop()).at(-1), 4);
      store.close();
      const again = openStore('store', { cacheBytes: 1 << 18 });
      assert.ok(again.stats().indexFileBytes > 0);
      assert.equal(again.dict('pages').size, 3000);
      for (const [id, { text }] of again.dict('pages')) assert.equal(text, `${id} `.repeat(500));
      again.close();
      verify('store');
    },
  },
  {
    title: 'waitFor and subscribe hear another process, also across a compaction',
    locks: ALL_FLOCKS,
    async run() {
      const store = openStore('store');
      const [asks, answers] = [store.list('asks'), store.list('answers')];
      const generations = [];
      const first = store.generation + 1;
      store.subscribe(({ generation }) => generations.push(generation));
      const echo = startProcess(async ({ openStore }) => {
        const store = openStore('store');
        const [asks, answers] = [store.list('asks'), store.list('answers')];
        for (let i = 0; i < 6; i++) {
          const ask = await store.waitFor(() => asks.shift());
          if (i === 3) await store.compact();
          answers.push(ask * 2);
        }
      });
      for (const n of [1, 2, 3, 4, 5, 6]) {
        asks.push(n);
        assert.equal(await store.waitFor(() => answers.shift(), { timeout: PATIENCE_MS }), n * 2);
      }
      await echo.finish();
      assert.deepEqual(
        generations,
        range(24).map((i) => first + i),
      );
      store.close();
    },
  },
  {
    title: 'attachments are shared, and removed beside an open stream',
    locks: ALL_FLOCKS,
    async run() {
      const store = openStore('store', { history: 0 });
      const files = store.dict('files');
      const bytes = Buffer.alloc(1 << 20, 'perdure');
      files.set('big', await store.attachStream(Readable.from([bytes]), { name: 'big.bin' }));
      files.set('scores', store.attach([0.5, 0.75], { name: 'scores.json', folder: 'runs' }));
      const { path } = files.get('big');
      const stream = files.get('big').stream();
      await new Promise((resolve) => stream.once('readable', resolve));
      await startProcess(async ({ openStore, assert }) => {
        const store = openStore('store', { history: 0 });
        const files = store.dict('files');
        assert.deepEqual(files.get('scores').load(), [0.5, 0.75]);
        files.set('big', store.attach('small', { name: 'small.txt' }));
        await store.compact();
      }).finish();
      assert.ok(bytes.equals(await buffer(stream)));
      assert.equal(files.get('big').load(), 'small');
      files.set('more', 1);
      await store.compact();
      await until(() => !fs.existsSync(path));
      store.close();
      verify('store');
    },
  },
  {
    title: 'a backup beside a writer that compacts is consistent',
    locks: ALL_LOCKS,
    async run() {
      const store = openStore('store', options);
      store.object('bank', { ada: 0, bob: 0, note: store.attach('kept', { name: 'note.txt' }) });
      const writer = startProcess(async ({ openStore, options, say, isStopped }) => {
        const store = openStore('store', options);
        const bank = store.object('bank');
        while (!isStopped()) {
          store.transaction(() => (bank.ada--, bank.bob++));
          say(bank.bob);
          if (bank.bob % 10 === 0) await store.compact();
        }
      });
      for (const path of ['backups/0', 'backups/1', 'backups/2']) {
        const least = (await writer.hearMore(5)).at(-1);
        await store.backup(path);
        const copy = openStore(path, { readOnly: true });
        const { ada, bob, note } = copy.object('bank');
        assert.deepEqual([ada + bob, bob >= least, note.load()], [0, true, 'kept']);
        copy.close();
      }
      await writer.stop();
      store.close();
      verify('backups/2');
    },
  },
  {
    title: "the README's first example",
    locks: ALL_FLOCKS,
    run() {
      const [, code] = /```js\n(.*?)```/s.exec(fs.readFileSync(join(PACKAGE, 'README.md'), 'utf8'));
      // Put the sample next to node_modules, so that it can import perdure.
      const file = join(fs.mkdtempSync(join(PACKAGE, '../../example-')), 'visits.mjs');
      fs.writeFileSync(file, code);
      for (const count of [1, 2]) {
        const { status, stdout, stderr } = node([file]);
        assert.deepEqual([stdout, stderr], [`Map(1) { 'ada' => ${count} }\n`, '']);
        assert.notEqual(status, 0);
      }
    },
  },
  {
    title: 'a path may be long, and have spaces and letters beyond ASCII',
    locks: EACH_PROVIDER,
    async run() {
      const path = join('Мои данные', ...range(6).map((i) => `${'long name '.repeat(5)}${i}`));
      const store = openStore(path);
      store.list('items').push('kept');
      await store.compact();
      await store.withLock('turn', () => store.list('items').push('locked'));
      store.close();
      const again = openStore(path, { readOnly: true });
      assert.deepEqual([...again.list('items')], ['kept', 'locked']);
      again.close();
    },
  },
];
