// A rolling upgrade: processes of the first release and of this one share a store.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join } from 'node:path';
import { test } from 'uvu';
import { json, using } from '../cli/run.js';
import { startProcess } from '../support/children.js';
import { newPath, seeded } from '../support/index.js';
import { buildFirstRelease } from '../support/first-release.js';
import { KINDS } from '../support/places.js';
import { needs } from '../support/needs.js';

const ROUNDS = 9;

/** One worker. At each `resume()` it says what it sees, and makes the changes of its next round. */
async function work({ say, pause, sleep, ...current }, release, path, options, rounds) {
  const { openStore, toPlain } = release ? await import(release) : current;
  if (!release) {
    const { indexing } = current.require('../../dist/core/store/indexer.js');
    indexing.leastStoreBytes = 0;
    indexing.whileRunning = indexing.atClose = { leastUs: 0, usPerByte: 0 };
  }
  const store = openStore(path, { durability: 'relaxed', lateEdits: 'off', ...options });
  const [dict, list, set] = [store.dict('dict'), store.list('list'), store.set('set')];
  const held = dict.getOrInsert('held', { inner: { count: 0 } }).inner;
  say('ready');
  for (const { steps, compacts } of rounds) {
    pause();
    for (const [step, n] of steps) {
      store.transaction(() => {
        held.count++;
        eval(`(${step})`)({ dict, list, set }, n);
      });
    }
    if (compacts) await store.compact();
    await sleep(1);
    say('done');
    pause();
    store.refresh();
    say([[...toPlain(dict)], toPlain(list), [...set]]);
  }
  store.close();
}

/** The workers run these from their source text, and this process runs them on native collections. */
const STEPS = [
  ({ dict }, n) => dict.set(n % 12, { n, at: new Date(n), tags: [], inner: { rows: [{ n }] } }),
  ({ dict }, n) => dict.set(`shape ${n % 3}`, { [`field ${n % 5}`]: n, text: 'x'.repeat(n) }),
  ({ dict }, n) => dict.get(n % 12)?.inner.rows.push({ n, more: { n } }),
  ({ dict }, n) => dict.get(n % 12)?.at.setTime(n),
  ({ dict }, n) => dict.get(n % 12)?.tags.unshift(n),
  ({ dict }, n) => dict.delete(n % 24),
  ({ list }, n) => list.splice(n % 4, n % 2, { n, tags: [] }, { n: -n, tags: [n] }),
  ({ list }, n) => list[n % 6]?.tags.push({ n }),
  ({ list }) => list.sort((a, b) => a.n - b.n),
  ({ list }) => list.shift(),
  ({ set }, n) => set.delete(n % 9) || set.add(n % 9),
];

const seenIn = ({ dict, list, set }) => JSON.parse(JSON.stringify([[...dict], list, [...set]]));

/** Rounds for some workers. Only one of them does `STEPS` in a round, so that their order is known. */
function plan(seed, workers) {
  const random = seeded(seed);
  const model = { dict: new Map([['held', { inner: { count: 0 } }]]), list: [], set: new Set() };
  const rounds = Array.from({ length: workers }, () => []);
  const expected = [];
  for (let round = 0; round < ROUNDS; round++) {
    rounds.forEach((own, worker) => {
      const steps = Array.from({ length: 25 }, () =>
        round % workers === worker ? [STEPS[random(STEPS.length)], random(1000)] : [() => {}, 0],
      );
      for (const [step, n] of steps) step(model, n);
      model.dict.get('held').inner.count += steps.length;
      own.push({ steps: steps.map(([step, n]) => [String(step), n]), compacts: random(3) === 0 });
    });
    expected.push(seenIn(model));
  }
  return { rounds, expected };
}

async function sayAll(workers) {
  for (const worker of workers) worker.resume();
  return await Promise.all(workers.map((worker) => worker.next()));
}

let release;

for (const history of [0, 1]) {
  test(`both releases write, edit and compact one store, with history ${history}`, async () => {
    release ??= buildFirstRelease();
    const path = newPath();
    const { rounds, expected } = plan(history, 3);
    const kinds = [[release], [null, { cacheBytes: 0 }], [null]];
    const workers = kinds.map(([code, options], i) =>
      startProcess(work, code, path, { history, ...options }, rounds[i]),
    );
    const hasIndex = () => fs.existsSync(join(path, 'perdure.index'));
    try {
      await Promise.all(workers.map((worker) => worker.next()));
      for (const seen of expected) {
        await sayAll(workers);
        assert.deepEqual(await sayAll(workers), [seen, seen, seen]);
      }
      await Promise.all(workers.map((worker) => worker.finish()));
    } finally {
      await Promise.all(workers.map((worker) => worker.kill()));
    }
    // The old release writes alone, so the index file gets out of date: first by commits, then by a
    // compaction.
    for (const [code, compacts] of [
      [release, false],
      [null, false],
      [release, true],
      [null, false],
    ]) {
      assert.ok(hasIndex());
      const worker = startProcess(work, code, path, { history }, [
        { steps: [['() => {}', 0]], compacts },
      ]);
      worker.resume();
      worker.resume();
      expected.at(-1)[0][0][1].inner.count++;
      assert.deepEqual((await worker.finish()).at(-1), expected.at(-1));
    }
    const { isSound, faults } = json('verify', path);
    assert.deepEqual([isSound, faults], [true, []]);
  });
}

test('the first release keeps the attachments inside another, as it moves and compacts', async () => {
  release ??= buildFirstRelease();
  const [path, backup] = [newPath(), newPath()];
  using(path, (store) => {
    const outer = store.attach([store.attach([store.attach('deep', { name: 'deep.txt' })])]);
    store.dict('d').set('a', { outer });
  });
  const job = async ({ say }, release, path, backup) => {
    const store = (await import(release)).openStore(path, { history: 0 });
    const dict = store.dict('d');
    try {
      // If the old release could read the outer attachment, it would store it again without the inner one.
      dict.set('a', { ...dict.get('a') });
    } catch (error) {
      say(error.code);
    }
    dict.set('b', dict.get('a')).delete('a');
    for (let i = 0; i < 3; i++) await store.compact(dict.set(i, i));
    await store.backup(backup);
    store.close();
  };
  const said = await startProcess(job, release, path, backup).finish();
  const deep = (store) => store.dict('d').get('b').outer.load()[0].load()[0].load();
  assert.deepEqual([using(path, deep), using(backup, deep)], ['deep', 'deep']);
  assert.deepEqual(said, ['PERDURE_UNKNOWN_TYPE']);
});

/** Counts under a named lock, writes in bursts that keep the write lock, and compacts. */
async function count({ say, sleep, ...current }, release, place) {
  const { openStore } = release ? await import(release) : current;
  const { postgres } = release
    ? await import(new URL('postgres/index.js', release))
    : current.require('perdure/postgres');
  const store = openStore(postgres(place.url, { name: place.name, timeout: 60_000 }));
  const [counts, log] = [store.dict('counts'), store.list('log')];
  store.set('ready').add(process.pid);
  await store.waitFor(() => store.set('ready').size === 2);
  for (let round = 1; round <= 30; round++) {
    await store.withLock('count', async () => {
      const before = counts.get('n') ?? 0;
      await sleep(1);
      counts.set('n', before + 1);
    });
    for (let i = 0; i < 5; i++) log.push(round);
    if (round % 10 === 0) await store.compact();
  }
  await store.waitFor(() => log.length === 300);
  say(counts.get('n'));
  store.close();
}

needs(test, 'postgres')(
  'both releases share a store and its named locks in PostgreSQL',
  async () => {
    release ??= buildFirstRelease();
    const place = await KINDS.postgres();
    const workers = [release, null].map((code) => startProcess(count, code, place));
    assert.deepEqual(await Promise.all(workers.map((worker) => worker.finish())), [[60], [60]]);
  },
);

test.run();
