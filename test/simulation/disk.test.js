// The simulated disk must really lose, tear and reorder what it claims to.
import assert from 'node:assert/strict';
import { test } from 'uvu';
import { seeded } from '../support/index.js';
import { SimulatedDisk } from './disk.js';

function diskWithFile() {
  const disk = new SimulatedDisk();
  const process = disk.mount();
  const { fs } = process;
  const fd = fs.open('/file', 'create');
  const write = (letter, length, at) => fs.write(fd, Buffer.alloc(length, letter), 0, length, at);
  write('.', 8192, 0);
  fs.sync(fd);
  fs.syncDirectory('');
  return { disk, process, fs, fd, write };
}

/** The different results of `look` over many power cuts. */
function outcomes(disk, look) {
  const random = seeded(1);
  const seen = Array.from({ length: 300 }, () => look(disk.afterCut(random, 50)));
  return [...new Set(seen)].sort();
}

const lettersAt =
  (...offsets) =>
  (disk) =>
    offsets
      .map((offset) => disk.find('/file').durable.toString('latin1', offset, offset + 1))
      .join('');

test('unsynced writes are dropped, torn and reordered, and synced ones stay', () => {
  const { disk, fs, fd, write } = diskWithFile();
  write('a', 2, 4095);
  assert.deepEqual(outcomes(disk, lettersAt(4095, 4096)), ['..', '.a', 'a.', 'aa']);
  fs.sync(fd);
  write('b', 1, 0);
  write('c', 1, 8000);
  assert.deepEqual(outcomes(disk, lettersAt(4095, 0, 8000)), ['a..', 'a.c', 'ab.', 'abc']);
});

test('unsynced creations, renames and deletions are lost', () => {
  const { disk, fs } = diskWithFile();
  const names = (after) => after.mount().fs.list('').sort().join();
  fs.sync(fs.open('/new', 'create'));
  fs.rename('/file', '/moved');
  assert.deepEqual(outcomes(disk, names), ['file', 'file,new', 'moved', 'moved,new']);
  fs.syncDirectory('');
  fs.remove('/new');
  assert.deepEqual(outcomes(disk, names), ['moved', 'moved,new']);
});

test('after a failed sync the pages can be read, a second sync succeeds, and they are lost', () => {
  const { disk, process, fs, fd, write } = diskWithFile();
  write('a', 1, 0);
  process.spoil(fd);
  assert.throws(() => fs.sync(fd), { code: 'EIO' });
  fs.sync(fd);
  assert.equal(disk.find('/file').cache.view().toString('latin1', 0, 1), 'a');
  assert.deepEqual(outcomes(disk, lettersAt(0)), ['.']);
});

test('a sync in the background covers only what was written before it began', () => {
  const { disk, fs, fd, write } = diskWithFile();
  write('a', 1, 0);
  fs.syncInBackground(fd, assert.ifError);
  write('b', 1, 8000);
  disk.finishSyncs();
  assert.deepEqual(outcomes(disk, lettersAt(0, 8000)), ['a.', 'ab']);
});

test.run();
