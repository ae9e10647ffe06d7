// A store on a full disk can be drained, and gives its space back.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join } from 'node:path';
import { openStore, PersistentList } from 'perdure';
import { openQueue } from 'perdure/queue';
import { test } from 'uvu';
import { folderAt } from '../../storage/directory/damaged.js';
import { verify } from '../../../dist/storage/repair/verify.js';
import {
  apart,
  coded,
  collector,
  diskWith,
  filesOf,
  flip,
  newPath,
  systemError,
  turn,
} from '../../support/index.js';
import { needs } from '../../support/needs.js';
import { everywhere, open } from '../../support/places.js';
import { bytesUnder, runOnTmpfs, smallDisk } from './small-disk.js';

const MB = 1 << 20;
const quiet = { durability: 'relaxed', lateEdits: 'off', onWarning() {} };
const job = (id, bytes = 3000) => ({ id, text: ''.padEnd(bytes, '.') });

/** Calls `add` until the disk is full, and returns how often it succeeded. */
function fill(add) {
  for (let count = 0; ; count++) {
    try {
      add(count);
    } catch (error) {
      coded('WRITE_FAILED', 'ENOSPC', 'free space')(error);
      return count;
    }
  }
}

const inBatches = (store, add) => (batch) =>
  store.transaction(() => {
    for (let i = 0; i < 100; i++) add(100 * batch + i);
  });

/** Each gives the functions that add an item, and that take one and tell whether there was one. */
const QUEUES = {
  'big jobs'(store) {
    const list = store.list('jobs');
    return { add: (id) => list.push(job(id)), take: () => list.shift() };
  },
  'small jobs'(store) {
    const list = store.list('jobs');
    return { add: (id) => list.push(job(id, 60)), take: () => list.shift() };
  },
  'numbers, which take less room than their removal'(store) {
    const list = store.list('jobs');
    return { add: inBatches(store, (id) => list.push(id + 1)), take: () => list.pop() };
  },
  'a set of long keys'(store) {
    const set = store.set('urls');
    const add = inBatches(store, (id) => set.add(String(id).padEnd(150, '.')));
    return { add, take: () => set.delete(set.values().next().value) };
  },
  'jobs inside one entry'(store) {
    const { jobs } = store.object('state', { jobs: [] });
    return { add: (id) => jobs.push(job(id)), take: () => jobs.shift() };
  },
  'a Map with long keys inside one entry'(store) {
    const { jobs } = store.dict('d').getOrInsert('state', { jobs: new Map() });
    const add = (id) => jobs.set(String(id).padEnd(36, '-'), job(id, 200));
    return { add, take: () => jobs.delete(jobs.keys().next().value) };
  },
  'jobs that are counted as they are taken'(store) {
    const [list, totals] = [store.list('jobs'), store.object('totals', { done: 0 })];
    const take = () => store.transaction(() => list.length > 0 && (totals.done++, list.shift()));
    return { add: (id) => list.push(job(id)), take };
  },
};

for (const [name, queueIn] of Object.entries(QUEUES)) {
  test(`a full disk can be drained of ${name}, and filled again`, () => {
    const { path, disk } = smallDisk(name.startsWith('numbers') ? MB / 2 : 2 * MB);
    const { add, take } = queueIn(openStore(apart(path, disk), quiet));
    const first = fill(add);
    while (take());
    const reader = openStore(apart(path), { readOnly: true });
    assert.ok(reader.stats().liveBytes < 1000);
    // An open reader would keep deleted files open, and their space would not be freed.
    reader.close();
    assert.deepEqual(verify(folderAt(path)).faults, []);
    // The write that finds the disk full frees the first round's leftovers, so a second `fill` can use
    // that space.
    const second = fill(add) + fill((count) => add(first + count));
    assert.ok(second > 0.7 * first, `${second} after ${first}`);
  });
}

const EMPTYING = {
  clear: (store) => (store.list('jobs').length = 0),
  drop: (store) => store.drop('jobs'),
};

for (const [name, empty] of Object.entries(EMPTYING)) {
  for (const locking of ['flock', 'lockfile']) {
    test(`${name} by a new process frees a disk that another program keeps full (${locking})`, async () => {
      const { folder, path, disk, fillUp } = smallDisk(2 * MB);
      const store = openStore(apart(path, disk), { ...quiet, locking });
      fill(QUEUES['big jobs'](store).add);
      store.close();
      fillUp();
      const { onWarning, codes } = collector();
      const other = openStore(apart(path, disk), { onWarning });
      empty(other);
      await other.compact();
      assert.ok(bytesUnder(path) < MB / 8, String(fs.readdirSync(path)));
      assert.deepEqual([codes(), bytesUnder(folder) < MB], [[], true]);
    });
  }
}

test('a small store can be drained when another program has filled the disk', () => {
  for (const count of [1, 100, 1000]) {
    const { path, disk, fillUp } = smallDisk(MB);
    const list = new PersistentList(apart(path, disk), quiet);
    for (let id = 0; id < count; id++) list.push(job(id, 20));
    fillUp();
    const total = count + fill((id) => list.push(job(id, 2000)));
    for (let i = 0; i < total; i++, i % 50 === 0 && fillUp()) assert.ok(list.shift());
    assert.equal(new PersistentList(apart(path), { readOnly: true }).length, 0);
  }
});

test('a producer that keeps trying does not use up the room for removals', () => {
  const { path, disk } = smallDisk(2 * MB);
  const [producer, consumer] = [1, 2].map(() => new PersistentList(apart(path, disk), quiet));
  let added = fill((id) => producer.push(job(id)));
  const wanted = 2 * added;
  for (let id = 0; id < wanted; id++) {
    assert.equal(consumer.shift().id, id);
    added += fill((i) => producer.push(job(added + i)));
  }
});

test('a process that removes and adds does not take the room that another has freed', () => {
  const { path, disk, fillUp } = smallDisk(2 * MB);
  // Too big for a compaction to fit, so the reserve is all that there is.
  const initial = [Array(50_000).fill(0), job(0, MB)];
  const open = () => new PersistentList(apart(path, disk), { ...quiet, initial })[0];
  const [worker, consumer] = [open(), open()];
  fillUp();
  while (fs.statSync(join(path, 'perdure.reserve')).size > 64 << 10) consumer.pop();
  worker.pop();
  assert.throws(() => worker.push(0), coded('WRITE_FAILED', 'ENOSPC'));
});

test('when removals have used up their room, a clear still frees the disk', () => {
  const { path, disk, fillUp } = smallDisk(2 * MB);
  // Too small to be counted one by one, and too many for a snapshot to fit.
  const initial = Array.from({ length: 2000 }, () => Array(50).fill(0));
  const list = new PersistentList(apart(path, disk), {
    ...quiet,
    initial: [...initial, job(0, MB)],
  });
  fillUp();
  fill((count) => list[count % 2000].pop());
  list.length = 0;
  assert.ok(bytesUnder(path) < MB / 8);
});

test('attachments that have been removed make room for new ones', () => {
  const { path, disk } = smallDisk(2 * MB);
  const store = openStore(apart(path, disk), quiet);
  const list = store.list('files');
  const add = () => list.push(store.attach(Buffer.alloc(100_000)));
  const first = fill(add);
  while (list.shift());
  assert.ok(fill(add) >= first - 2);
});

test('a write that does not fit leaves the history of a store that has not shrunk', async () => {
  const { path, disk } = smallDisk(2 * MB);
  const list = new PersistentList(apart(path, disk), { ...quiet, initial: [job(0, 300_000)] });
  await list.store.compact();
  fill((id) => list.push(job(id)));
  assert.equal(list.store.stats().oldestGeneration, 0);
});

test('the history of a store that has shrunk gives way to new work on a full disk', async () => {
  const { path, disk } = smallDisk(7 * MB);
  const list = new PersistentList(apart(path, disk), { ...quiet, initial: [job(0, 3 * MB)] });
  list.pop();
  await turn();
  assert.equal(list.store.stats().oldestGeneration, 0);
  list.push(job(1, 5 * MB));
  assert.equal(new PersistentList(apart(path))[0].id, 1);
});

test('the history is not given up for a snapshot that is damaged', async () => {
  const { path, disk } = smallDisk(7 * MB);
  const list = new PersistentList(apart(path, disk), {
    ...quiet,
    initial: ['kept', job(0, 3 * MB)],
  });
  list.pop();
  await turn();
  flip(filesOf(path, '.snapshot')[0], 100);
  assert.throws(() => list.push(job(1, 5 * MB)), coded('WRITE_FAILED', 'ENOSPC'));
  assert.deepEqual([...new PersistentList(apart(path), quiet)], ['kept']);
});

test('the history of a store that has shrunk goes at once if it takes more than is free', async () => {
  const { path, disk } = smallDisk(4 * MB);
  new PersistentList(apart(path, disk), { ...quiet, initial: [job(0, 3 * MB)] }).pop();
  await turn();
  assert.ok(bytesUnder(path) < MB / 8);
});

function filledList() {
  const path = newPath();
  const list = new PersistentList(path, quiet);
  for (let id = 0; id < 4000; id++) list.push(job(id));
  return { path, list };
}

test('a store that is drained shrinks, even beside a writer that never yields', () => {
  const { path, list } = filledList();
  while (list.shift());
  list.close();
  assert.ok(bytesUnder(path) < 2 * MB, `${bytesUnder(path)} bytes`);
});

test('after a clear the past can be opened, until new work takes its place', async () => {
  const { path, list } = filledList();
  const at = list.store.generation;
  list.length = 0;
  list.push(job(0));
  await turn();
  assert.equal(new PersistentList(path, { at }).length, 4000);
  for (let id = 0; id < 300; id++) list.push(job(id));
  list.close();
  assert.ok(bytesUnder(path) < 3 * MB, `${bytesUnder(path)} bytes`);
});

everywhere(test, 'a compaction with nothing new still shortens the history', async (place) => {
  const long = open(place, { history: 5 });
  for (let i = 0; i < 3; i++) await long.compact(long.list('l').push(i));
  long.close();
  for (const [history, oldest] of [
    [5, 0],
    [1, 3],
    [0, 4],
  ]) {
    const store = open(place, { history });
    await store.compact();
    assert.deepEqual([store.stats().oldestGeneration, [...store.list('l')]], [oldest, [0, 1, 2]]);
    store.close();
  }
});

needs(test, 'symlinks')('a link in the place of the reserve is not written through', () => {
  const [path, victim] = [newPath(), newPath()];
  const list = new PersistentList(path, quiet);
  fs.writeFileSync(victim, 'mine');
  fs.symlinkSync(victim, join(path, 'perdure.reserve'));
  for (let id = 0; id < 100; id++) list.push(job(id));
  assert.equal(fs.readFileSync(victim, 'utf8'), 'mine');
});

const ADVICE = {
  EMFILE: 'ulimit -n',
  EXDEV: 'one mount',
  ENOLCK: "locking: 'lockfile'",
  EACCES: 'owner',
  EROFS: 'read-only',
  EDQUOT: 'quota',
};

for (const [code, advice] of Object.entries(ADVICE)) {
  test(`the advice for ${code} fits it`, async () => {
    let isFailing = false;
    const rename = (real, ...args) => (isFailing ? assert.fail(systemError(code)) : real(...args));
    const { warnings, onWarning } = collector();
    const list = new PersistentList(apart(newPath(), diskWith({ rename })), {
      onWarning,
      initial: [0],
    });
    isFailing = true;
    await assert.rejects(list.store.compact(), coded('WRITE_FAILED', code, advice));
    for (let i = 0; warnings.length === 0; i++) list[0] = job(i, 100_000);
    assert.ok(warnings[0].message.includes(advice), warnings[0].message);
    assert.doesNotMatch(warnings[0].message, /free space/);
  });
}

needs(test, 'mount')('a real file system that is full can be drained, and filled again', () => {
  const mountPoint = newPath();
  fs.mkdirSync(mountPoint);
  const program = ({ PersistentList, say }, path) => {
    const list = new PersistentList(path, { onWarning() {} });
    for (let round = 0; round < 2; round++) {
      try {
        for (;;) list.push('.'.repeat(3000));
      } catch (error) {
        if (error.cause?.code !== 'ENOSPC') throw error;
      }
      say(list.length);
      while (list.shift());
    }
    say(list.store.stats().diskBytes);
  };
  const args = [
    join(import.meta.dirname, '../../support/job.js'),
    program,
    JSON.stringify([mountPoint]),
  ];
  const { status, stdout, stderr } = runOnTmpfs('8m', mountPoint, process.execPath, ...args);
  assert.equal(status, 0, stderr);
  const [first, second, diskBytes] = stdout.split('\n').map(Number);
  assert.ok(first > 2400 && second > 0.95 * first && diskBytes < 2 * MB, stdout);
});

test('a removal does not fail with the calls that wait beside it', async () => {
  const { path, disk } = smallDisk(MB / 2);
  const store = openStore(apart(path, disk), quiet);
  const list = store.list('jobs');
  fill((id) => list.push(job(id)));
  const calls = [() => list.shift().id, () => list.push(job(0, MB / 4))].map((fn) =>
    store.transactionAsync(fn),
  );
  await assert.rejects(calls[1], coded('WRITE_FAILED', 'ENOSPC'));
  assert.equal(await calls[0], 0);
  store.close();
});

for (const bytes of [3000, 10]) {
  test(`workers drain a queue that has filled the disk with jobs of ${bytes} bytes`, async () => {
    const { path, disk } = smallDisk(MB / 2);
    const queue = openQueue(apart(path, disk), quiet);
    const add = (id) => queue.add(job(id, bytes));
    fill(bytes > 10 ? add : inBatches(queue.store, add));
    const count = queue.counts().waiting + fill(() => queue.add(0));
    assert.equal(queue.remove(1), true);
    await queue.work(() => {}, {
      until: 'empty',
      concurrency: 20,
      signal: AbortSignal.timeout(60_000),
    });
    assert.equal(queue.counts().done, count - 1);
    queue.add(job(0, 50_000));
    queue.close();
  });
}

test.run();
