// What people do to the files of a store that is open: delete them, replace them, and restore old ones.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { openStore, PersistentList } from 'perdure';
import { KeyvPerdure } from 'perdure/keyv';
import { test } from 'uvu';
import { startProcess } from '../../support/children.js';
import {
  apart,
  coded,
  collector,
  copyOf,
  diskWith,
  filesOf,
  newPath,
  patient,
  turn,
  until,
} from '../../support/index.js';
import { canCheck, needs } from '../../support/needs.js';

/** Copies as `cp -a` does: into the files that are there, and with the old times. `fs.cpSync` replaces them. */
function copyOver(from, to) {
  for (const name of [...fs.readdirSync(from), '']) {
    const stats = fs.statSync(join(from, name));
    if (stats.isFile()) fs.writeFileSync(join(to, name), fs.readFileSync(join(from, name)));
    fs.utimesSync(join(to, name), stats.atimeMs / 1000, stats.mtimeMs / 1000);
  }
}

function onDisk(path) {
  const list = new PersistentList(apart(path), { readOnly: true });
  const items = [...list];
  list.close();
  return items;
}

const removeAll = (files) => files.forEach((file) => fs.rmSync(file, { recursive: true }));
const quiet = { onWarning() {} };

/** Each gets the store's path, an older copy of its directory, and a backup, which has another id. */
const ACCIDENTS = {
  'the directory is deleted': (path) => removeAll([path]),
  'the directory is emptied': (path) => removeAll(filesOf(path)),
  'the directory is moved away': (path) => fs.renameSync(path, newPath()),
  'the journal is deleted': (path) => removeAll(filesOf(path, '.journal')),
  'the snapshot is deleted': (path) => removeAll(filesOf(path, '.snapshot')),
  'the journal is emptied': (path) => fs.truncateSync(filesOf(path, '.journal')[0]),
  'a backup is moved into place'(path, _older, backup) {
    fs.renameSync(path, newPath());
    fs.renameSync(backup, path);
  },
  'an older copy is moved into place'(path, older) {
    fs.renameSync(path, newPath());
    fs.renameSync(older, path);
  },
  'an older copy is copied over it': (path, older) => copyOver(older, path),
  'a backup is copied over it': (path, _older, backup) => copyOver(backup, path),
  'each file is replaced by a rename, as rsync does'(path, older) {
    const { atime, mtime } = fs.statSync(path);
    for (const name of fs.readdirSync(older)) fs.renameSync(join(older, name), join(path, name));
    fs.utimesSync(path, atime, mtime);
  },
  'an older copy is copied over it, and another process writes on'(path, older) {
    copyOver(older, path);
    const other = new PersistentList(apart(path));
    for (const item of 'xyz') other.push(item);
    other.close();
  },
};

/** What the system must allow for an accident to happen. */
function needsOf(name) {
  if (/moved|rename/.test(name)) return ['renameOpen'];
  return /deleted|directory is emptied/.test(name) ? ['deleteOpen'] : [];
}
const deleting = needs(test, 'deleteOpen');

/** A store that holds 'a' and 'b', and the function that does something to it. */
async function setUp(accident, options, disk) {
  const [path, backup] = [newPath(), newPath()];
  const list = new PersistentList(apart(path, disk), { history: 0, ...quiet, ...options });
  list.push('a');
  await list.store.compact();
  await list.store.backup(backup);
  const older = copyOf(path);
  list.push('b');
  return { path, list, strike: () => accident(path, older, backup) };
}

/** The real disk, with a clock that only the test moves. */
function stoppedClock() {
  const clock = { nowMs: 0 };
  const sleep = (_real, ms) => void (clock.nowMs += ms);
  return Object.assign(clock, { disk: diskWith({ now: () => clock.nowMs, sleep }) });
}

for (const [name, accident] of Object.entries(ACCIDENTS)) {
  const register = needs(test, ...needsOf(name));
  for (const locking of ['flock', 'lockfile']) {
    register(`a strict write throws at once when ${name} (${locking})`, async () => {
      const clock = stoppedClock();
      const { list, strike } = await setUp(accident, { locking }, clock.disk);
      clock.nowMs += 20;
      list.push('c');
      strike();
      for (const item of 'de') assert.throws(() => list.push(item), coded('WRITE_FAILED', 'open'));
      list.close();
    });
  }

  const deletesLock = name.includes('another process');
  const registerDuring = deletesLock ? deleting : register;
  registerDuring(`a transaction throws when ${name} during it`, async () => {
    for (const durability of ['strict', 'relaxed']) {
      const { list, strike } = await setUp(accident, { durability });
      const change = () => {
        list.push('c');
        if (deletesLock) fs.rmSync(join(list.store.location, 'perdure.commit.lock'));
        strike();
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2);
      };
      assert.throws(() => list.transaction(change), coded('WRITE_FAILED', 'Nothing was committed'));
    }
  });

  register(`relaxed commits are not confirmed when ${name}`, async () => {
    for (const end of [(store) => store.flush(), async (store) => store.close()]) {
      const { list, strike } = await setUp(
        accident,
        { durability: 'relaxed' },
        stoppedClock().disk,
      );
      strike();
      await assert.rejects(end(list.store), coded('OUTCOME_UNKNOWN', 'may not be in it'));
    }
  });

  register(`a reader is told within a second when ${name}`, async () => {
    const clock = stoppedClock();
    const { path, list, strike } = await setUp(accident);
    const reader = new PersistentList(apart(path, clock.disk), { readOnly: true });
    list.close();
    strike();
    clock.nowMs += 700;
    await turn();
    for (let i = 0; i < 2; i++) assert.throws(() => reader.length, coded('STALE', path, 'open'));
  });

  register(`waiters, subscribers and Keyv are told when ${name}`, async () => {
    const { onWarning, codes } = collector();
    const { path, list, strike } = await setUp(accident, { onWarning });
    const keyv = new KeyvPerdure(apart(path), quiet);
    list.store.subscribe(() => {});
    const waiting = list.store.waitFor(() => list.length > 9, patient);
    await turn();
    strike();
    await assert.rejects(waiting, coded('STALE', path));
    assert.deepEqual(codes(), ['WATCH_FAILED']);
    coded('STALE')(await until(() => keyv.get('key').catch((error) => error)));
    list.close();
  });
}

deleting('a strict write throws if the directory is deleted during its sync', async () => {
  let strike;
  const sync = (real, fd) => (real(fd), strike?.(), (clock.nowMs += 1));
  const clock = stoppedClock();
  const disk = { ...clock.disk, sync: diskWith({ sync }).sync };
  const made = await setUp(ACCIDENTS['the directory is deleted'], {}, disk);
  strike = made.strike;
  assert.throws(() => made.list.push('c'), coded('OUTCOME_UNKNOWN', 'deleted'));
});

deleting('a flush that is under way at a close fails as the close does', async () => {
  const { list, strike } = await setUp(ACCIDENTS['the directory is deleted'], {
    durability: 'relaxed',
  });
  const flushed = list.store.flush();
  await null;
  strike();
  assert.throws(() => list.close(), coded('OUTCOME_UNKNOWN'));
  await assert.rejects(flushed, coded('OUTCOME_UNKNOWN'));
});

test('a restored copy opens as it was, and memory can still be saved', async () => {
  const { path, list, strike } = await setUp(ACCIDENTS['an older copy is copied over it']);
  const rescued = newPath();
  strike();
  assert.throws(() => list.push('c'), coded('WRITE_FAILED', 'rolled back', 'backup()'));
  await assert.rejects(list.store.compact(), coded('WRITE_FAILED', 'rolled back'));
  await turn();
  await list.store.backup(rescued);
  list.close();
  assert.deepEqual([onDisk(path), onDisk(rescued)], [['a'], ['a', 'b']]);
});

test('a new opening beside a displaced one gets the store that is there now', async () => {
  const path = newPath();
  const old = new PersistentList(path, { initial: ['a'] });
  const older = copyOf(path);
  old.push('b');
  copyOver(older, path);
  new PersistentList(path).push('c');
  assert.deepEqual(onDisk(path), ['a', 'c']);
});

test('a commit that lands in a journal that was just cut back does not hide that', async () => {
  let strike;
  const write = (real, ...args) => (strike?.(), (strike = undefined), real(...args));
  const disk = { ...stoppedClock().disk, write: diskWith({ write }).write };
  const made = await setUp(
    ACCIDENTS['an older copy is copied over it'],
    { durability: 'relaxed' },
    disk,
  );
  strike = made.strike;
  made.list.push('c');
  assert.throws(() => made.list.push('d'), coded('WRITE_FAILED', 'rolled back'));
});

test('a sleeper does not write to an old journal that was restored beside newer files', async () => {
  const path = newPath();
  const sleeper = new PersistentList(apart(path), { initial: ['a'] });
  const older = copyOf(path);
  const other = new PersistentList(apart(path));
  await other.store.compact();
  other.push('b');
  copyOver(older, path);
  assert.throws(() => sleeper.push('c'), coded('WRITE_FAILED', 'rolled back'));
  assert.deepEqual(onDisk(path), ['a', 'b']);
});

test('old files that are copied into a store that has compacted since restore nothing', async () => {
  const path = newPath();
  const list = new PersistentList(path, { initial: ['a'], history: 0 });
  const older = copyOf(path);
  await list.store.compact(list.push('b'));
  list.close();
  copyOver(older, path);
  assert.deepEqual(onDisk(path), ['a', 'b']);
  removeAll([path]);
  fs.renameSync(older, path);
  assert.deepEqual(onDisk(path), ['a']);
});

deleting('a compaction publishes nothing into a store that has been rolled back', async () => {
  const { path, list, strike } = await setUp((path, older) => {
    removeAll(filesOf(path).filter((file) => !file.endsWith('.tmp')));
    copyOver(older, path);
  });
  const compaction = list.store.compact();
  strike();
  await assert.rejects(compaction, coded('WRITE_FAILED', 'deleted'));
  assert.deepEqual(onDisk(path), ['a']);
});

test('what does the store no harm stops nobody', async () => {
  const { path, list } = await setUp();
  const away = newPath();
  const harmless = [
    () => copyOf(path),
    () => fs.writeFileSync(join(path, 'notes.txt'), ''),
    () => filesOf(path).forEach((file) => fs.chmodSync(file, 0o600)),
    () => canCheck('deleteOpen') && removeAll(filesOf(path, '.lock')),
    () => removeAll(filesOf(path, '.store')),
    () => canCheck('renameOpen') && (fs.renameSync(path, away), fs.renameSync(away, path)),
  ];
  for (const [i, act] of harmless.entries()) {
    act();
    list.push(i);
  }
  assert.deepEqual(onDisk(path), ['a', 'b', ...harmless.keys()]);
});

deleting(
  'a store that is closed after its last commits were confirmed may have been deleted',
  async () => {
    for (const durability of ['strict', 'relaxed']) {
      const { path, list, strike } = await setUp(ACCIDENTS['the directory is deleted'], {
        durability,
      });
      await list.store.flush();
      strike();
      list.close();
      assert.equal(fs.existsSync(path), false);
    }
  },
);

deleting('a view of the past needs no files once it is open', async () => {
  const clock = stoppedClock();
  const { path, list } = await setUp();
  const past = new PersistentList(apart(path, clock.disk), { at: list.store.generation });
  removeAll([path]);
  clock.nowMs += 1000;
  await turn();
  assert.deepEqual([...past], ['a', 'b']);
});

for (const durability of ['strict', 'relaxed']) {
  deleting(`a ${durability} transaction whose lock is deleted overwrites no commit`, () => {
    const path = newPath();
    const mine = new PersistentList(apart(path), { durability });
    const change = () => {
      mine.push('mine');
      fs.rmSync(join(path, 'perdure.commit.lock'));
      new PersistentList(apart(path)).push('theirs');
    };
    assert.throws(() => mine.transaction(change), coded('WRITE_FAILED', 'lock file', 'try again'));
    mine.push('again');
    assert.deepEqual([[...mine], onDisk(path)], Array(2).fill(['theirs', 'again']));
  });
}

deleting('a writer that timed out behind a deleted lock takes the new one', () => {
  const path = newPath();
  const [stuck, waiter] = [1, 2].map(() => new PersistentList(apart(path), { lockTimeout: 10 }));
  waiter.push('a');
  stuck.transaction(() => {
    assert.throws(() => waiter.push('no'), coded('LOCK_TIMEOUT'));
    removeAll(filesOf(path, '.lock'));
    waiter.push('b');
  });
  assert.deepEqual(onDisk(path), ['a', 'b']);
});

deleting('whoever makes the lock file anew waits for the holders of the old one', () => {
  const path = newPath();
  const clocks = [stoppedClock(), stoppedClock()];
  const known = new PersistentList(apart(path, clocks[0].disk));
  assert.equal(clocks[0].nowMs, 0);
  removeAll(filesOf(path, '.lock'));
  new PersistentList(apart(path, clocks[1].disk)).push('a');
  known.push('b');
  assert.deepEqual(
    clocks.map(({ nowMs }) => nowMs),
    [100, 100],
  );
});

deleting('busy processes lose no commit while their lock files are deleted', async () => {
  const path = newPath();
  const store = openStore(path);
  const [list, stop] = [store.list('l'), store.set('stop')];
  const job = ({ openStore, say }, path, name) => {
    const store = openStore(path, { durability: 'relaxed' });
    const [list, stop] = [store.list('l'), store.set('stop')];
    let count = 0;
    while (stop.size === 0) {
      try {
        list.push(name);
        count++;
      } catch (error) {
        if (!error.message.includes('lock file')) throw error;
      }
    }
    store.close();
    say(count);
  };
  const workers = ['a', 'b'].map((name) => startProcess(job, path, name));
  await store.waitFor(() => list.includes('a') && list.includes('b'), patient);
  for (let i = 0; i < 3; i++, await sleep(300)) removeAll(filesOf(path, 'commit.lock'));
  stop.add(true);
  const counts = (await Promise.all(workers.map((worker) => worker.finish()))).flat();
  assert.equal(openStore(apart(path)).list('l').length, counts[0] + counts[1]);
});

deleting('the holder of a named lock is told when its file is deleted', async () => {
  const path = newPath();
  const reason = await openStore(path).withLock('job', async (lost) => {
    removeAll(filesOf(path, '.lock'));
    return until(() => lost.reason);
  });
  coded('WRITE_FAILED', 'deleted while it was held')(reason);
});

test.run();
