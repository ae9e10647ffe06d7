// The layer that gives perdure the rules of POSIX on a disk that has those of Windows.
import assert from 'node:assert/strict';
import { test } from 'uvu';
import { File } from '../../../dist/storage/disk/file.js';
import { carryOut, finishIntent } from '../../../dist/storage/disk/intent.js';
import { withoutLock } from '../../../dist/storage/disk/rename.js';
import { readWhole, replaceFile } from '../../../dist/storage/disk/replace.js';
import { TransientLock } from '../../../dist/storage/disk/transient-lock.js';
import { withWindowsRules } from '../../../dist/storage/disk/windows.js';
import { Shelf } from '../../../dist/files/shelf/shelf.js';
import { SimulatedDisk, systemError } from '../../simulation/disk.js';
import { atEveryCall } from '../../simulation/every-call.js';
import { PLATFORMS } from '../../simulation/platforms.js';
import { skipping, syncCalls } from '../../simulation/skipping.js';
import { coded, seeded } from '../../support/index.js';

const platform = PLATFORMS['Windows with Node 20'];
const write = (fs, path, text) => replaceFile(fs, path, Buffer.from(text));
const textAt = (fs, path) => readWhole(fs, path)?.toString();
const hold = (fs, path) => new File(fs, path, 'read');

/** A disk with the file /f/a. `system` is another program, which has no layer. */
function scene(on = platform) {
  const disk = new SimulatedDisk(on);
  const { fs } = disk.mount();
  write(fs, '/f/a', 'old');
  return { disk, fs, system: disk.mount().system };
}

/** Replaces a file, skipping the wait before the fallback to two renames, so that there are few calls. */
function replaceAtOnce(fs, text) {
  const hurried = { ...fs, rename: (from, to) => fs.rename(from, to, { mayMoveOld: true }) };
  write(hurried, '/f/a', text);
}

const whatIsThere = (fs) => [
  textAt(fs, '/f/a'),
  fs.details('/f/a')?.size,
  ...fs.list('/f').filter((name) => !name.endsWith('.tmp')),
];
const replacing = {
  platform,
  prepare: (fs) => write(fs, '/f/a', 'old'),
  beside: (fs) => hold(fs, '/f/a'),
  change: (fs) => replaceAtOnce(fs, 'newer'),
  read: whatIsThere,
  before: ['old', 3, 'a'],
  after: ['newer', 5, 'a'],
};
/** Starts from the files that a crash after the second rename leaves. */
const removing = {
  platform,
  prepare: (fs) => (write(fs, '/f/a', 'old'), write(fs, '/f/a.perdure-old~', 'older')),
  change: (fs) => (fs.remove('/f/a'), fs.syncDirectory('/f')),
  read: whatIsThere,
  before: ['old', 3, 'a'],
  after: [undefined, undefined],
};

test('the simulated disk has the rules of Windows', () => {
  const { fs, system } = scene();
  write(fs, '/f/b', 'other');
  const file = hold(system, '/f/a');
  assert.throws(() => system.rename('/f/b', '/f/a'), { code: 'EPERM' });
  assert.throws(() => system.rename('/f', '/g'), { code: 'EPERM' });
  system.remove('/f/a');
  assert.deepEqual(system.list('/f'), ['a', 'b']);
  assert.throws(() => system.stat('/f/A'), { code: 'EPERM' });
  file.close();
  assert.deepEqual(system.list('/f'), ['b']);
});

test('a fault or power cut leaves an open file old or new, and never brings an older one back', () => {
  for (const change of [replacing, removing]) assert.ok(atEveryCall(change) > 20);
});

test('each sync is needed', () => {
  const calls = [...syncCalls('disk')].filter(([name]) => name.startsWith('windows '));
  assert.equal(calls.length, 2);
  for (const [name, call] of calls) {
    const run = () =>
      [replacing, removing].map((each) => atEveryCall({ ...each, cuts: 60 }, skipping(call), []));
    assert.throws(run, /a power cut/, name);
  }
});

test('a reader finds the file, wherever its calls fall among those of a replacement', () => {
  const reads = [(fs) => textAt(fs, '/f/a').length, (fs) => fs.stat('/f/a').size];
  for (const read of reads) {
    // The reader starts between the two renames. The second rename and the clean-up come before its nth call.
    for (let nth = 0; nth < 6; nth++) {
      const { disk, fs, system } = scene();
      write(fs, '/f/new', 'newer');
      system.rename('/f/a', '/f/a.perdure-old~');
      const reader = disk.mount();
      let count = 0;
      disk.hook = (process, _name, args, call) => {
        if (process === reader && count++ === nth)
          fs.rename('/f/new', '/f/a', { mayMoveOld: false });
        return call(...args);
      };
      assert.ok([3, 5].includes(read(reader.fs)));
    }
  }
});

test('a file that a crash has left between the steps can be moved and replaced', () => {
  const { fs, system } = scene();
  system.rename('/f/a', '/f/a.perdure-old~');
  assert.deepEqual(fs.listKinds('/f'), [{ name: 'a', kind: 'file' }]);
  fs.rename('/f/a', '/f/b');
  assert.equal(textAt(system, '/f/b'), 'old');
  system.rename('/f/b', '/f/b.perdure-old~');
  write(fs, '/f/b', 'new');
  assert.deepEqual(system.list('/f'), ['b']);
});

test('a file that is open only for a moment is replaced in one step', () => {
  const { disk, fs, system } = scene();
  const file = hold(system, '/f/a');
  disk.hook = (_process, name, args, call) => {
    if (disk.nowMs > 100 && name === 'rename') file.close();
    assert.ok(disk.find('/f/a'));
    return call(...args);
  };
  write(fs, '/f/a', 'new');
  assert.equal(textAt(fs, '/f/a'), 'new');
});

test('a writer without a lock moves and removes no old file, which may be a rival’s', () => {
  const { fs, system } = scene();
  const file = hold(system, '/f/a');
  assert.throws(() => write(withoutLock(fs), '/f/a', 'new'), coded('WRITE_FAILED', 'Close the'));
  file.close();
  system.rename('/f/a', '/f/a.perdure-old~');
  write(withoutLock(fs), '/f/a', 'new');
  assert.deepEqual([textAt(fs, '/f/a'), textAt(system, '/f/a.perdure-old~')], ['new', 'old']);
});

test('a folder is never taken for the old file of a replacement', () => {
  const { fs } = scene();
  fs.makeDirectory('/f/b.perdure-old~');
  assert.deepEqual([fs.list('/f'), fs.stat('/f/b')], [['a', 'b.perdure-old~'], undefined]);
});

test('an edit that is made while a save waits for the editor is kept', () => {
  const disk = new SimulatedDisk(platform);
  const entry = new Shelf(disk.mount().fs, '/s').entry('e').assign({ a: 1 });
  const file = new File(disk.mount().system, '/s/e/metadata.json', 'write');
  disk.hook = (_process, name, args, call) => {
    if (disk.nowMs > 50 && name === 'open' && !file.isClosed) {
      file.write(Buffer.from('{"a": 1, "byHand": true}'), 0);
      file.close();
    }
    return call(...args);
  };
  entry.meta.b = 2;
  assert.deepEqual({ ...entry.meta }, { a: 1, byHand: true, b: 2 });
});

test('a file that another program has deleted is gone, and its name is waited for', () => {
  const { disk, fs, system } = scene();
  const file = hold(system, '/f/a');
  system.remove('/f/a');
  assert.deepEqual([fs.stat('/f/a'), textAt(fs, '/f/a')], [undefined, undefined]);
  assert.throws(() => fs.open('/f/a', 'create'), { code: 'EPERM' });
  const closesAtMs = disk.nowMs + 500;
  disk.hook = (_process, name, args, call) => {
    if (disk.nowMs > closesAtMs && name === 'open') file.close();
    return call(...args);
  };
  fs.close(fs.open('/f/a', 'create'));
});

test('a scanner is waited for, up to a deadline, and a lack of rights is not', () => {
  const { disk, fs } = scene();
  const failing = (code, untilMs) => (_process, name, args, call) => {
    if (name === 'open' && disk.nowMs < untilMs) throw systemError(code);
    return call(...args);
  };
  disk.hook = failing('EPERM', Infinity);
  assert.throws(() => textAt(fs, '/f/a'), { code: 'EPERM' });
  assert.ok(disk.nowMs < 10);
  disk.hook = failing('EBUSY', 1000);
  assert.equal(textAt(fs, '/f/a'), 'old');
  disk.hook = failing('EBUSY', Infinity);
  assert.throws(() => textAt(fs, '/f/a'), { code: 'EBUSY' });
});

test('a file whose deleter was killed is not listed, and is then removed', () => {
  const { disk, fs, system } = scene();
  disk.hook = (process, name, args, call) => (name === 'remove' ? process.kill() : call(...args));
  disk.mount().fs.remove('/f/a');
  disk.hook = (_process, _name, args, call) => call(...args);
  assert.match(system.list('/f').join(), /^perdure-\w+\.deleted~$/);
  assert.deepEqual([fs.list('/f'), system.list('/f')], [[], []]);
});

test('a file can be deleted on a disk that is too full for a rename', () => {
  const { system } = scene();
  const rename = () => assert.fail(systemError('ENOSPC'));
  withWindowsRules({ ...system, rename }, true).remove('/f/a');
  assert.deepEqual(system.list('/f'), []);
});

test('a change that an open file stops at its first step is taken back for good', () => {
  const withdraw = syncCalls('disk').get('intent withdraw');
  const outcomes = (wrap) => {
    const { disk, fs, system } = scene();
    const staged = '/perdure-0123456789abcdef.tmp';
    write(fs, `${staged}/a`, 'new');
    hold(system, '/f/a');
    disk.hook = (_process, name, args, call) => wrap(name, call)(...args);
    const steps = [{ path: '/f', staged, isFolder: true }];
    assert.throws(() => carryOut(fs, '/perdure.intent', steps), coded('WRITE_FAILED'));
    const after = disk.afterCut(seeded(1), 0).mount().fs;
    finishIntent(after, '/perdure.intent');
    return textAt(after, '/f/a');
  };
  assert.equal(
    outcomes((_name, call) => call),
    'old',
  );
  assert.equal(outcomes(skipping(withdraw)), 'new');
});

test('a lock whose file is never the one at its path counts as busy', () => {
  const { system } = scene();
  let count = 0;
  const statOpen = () => ({ size: 0, identity: `another ${count++}` });
  assert.equal(new TransientLock({ ...system, statOpen }, '/f/lock').tryAcquire(), false);
});

test.run();
