import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join } from 'node:path';
import { test } from 'uvu';
import { nodeFileSystem } from '../../../dist/storage/disk/node-file-system.js';
import { File } from '../../../dist/storage/disk/file.js';
import { carryOut, finishIntent } from '../../../dist/storage/disk/intent.js';
import { publish } from '../../../dist/storage/disk/publish.js';
import { stagingPath } from '../../../dist/storage/disk/staged-file.js';
import { atEveryCall } from '../../simulation/every-call.js';
import { skipping, syncCalls } from '../../simulation/skipping.js';
import { allIn, coded, newPath } from '../../support/index.js';
import { needs } from '../../support/needs.js';

const INTENT = '/perdure.intent';
const write = (disk, path, text) => publish(disk, path, [Buffer.from(text)]);

function staged(disk, path, text) {
  const file = new File(disk, stagingPath(path), 'create');
  file.write(Buffer.from(text), 0);
  disk.sync(file.fd);
  file.close();
  return { path, staged: file.path };
}

function textAt(disk, path) {
  if (!disk.stat(path)) return undefined;
  const file = new File(disk, path, 'read');
  const bytes = Buffer.alloc(file.size());
  file.read(bytes, 0);
  return bytes.toString();
}

const everyKindOfStep = {
  prepare(disk) {
    for (const folder of ['/a/tree', '/b']) disk.makeDirectory(folder);
    for (const path of ['/a/tree/leaf', '/a/file', '/b/gone']) write(disk, path, 'old');
  },
  change(disk) {
    const tree = { path: '/a/tree', staged: stagingPath('/a/tree'), isFolder: true };
    disk.makeOneDirectory(tree.staged);
    write(disk, `${tree.staged}/leaf`, 'new');
    carryOut(disk, INTENT, [tree, staged(disk, '/a/file', 'new'), { path: '/b/gone' }]);
  },
  read(disk) {
    finishIntent(disk, INTENT);
    return ['/a/tree/leaf', '/a/file', '/b/gone'].map((path) => textAt(disk, path));
  },
  before: ['old', 'old', 'old'],
  after: ['new', 'new', undefined],
};

const removedAndMadeAgain = {
  prepare: (disk) => (disk.makeDirectory('/b'), write(disk, '/b/file', 'old')),
  change(disk) {
    carryOut(disk, INTENT, [{ path: '/b/file' }]);
    write(disk, '/b/file', 'old');
    write(disk, '/b/done', 'yes');
  },
  read(disk) {
    finishIntent(disk, INTENT);
    return textAt(disk, '/b/done') && [textAt(disk, '/b/file')];
  },
  before: undefined,
  after: ['old'],
};

const simulate = (wrap) =>
  [everyKindOfStep, removedAndMadeAgain].forEach((each) => atEveryCall(each, wrap));

test('a fault or power cut at any call leaves all steps done, or none', () => simulate());

test('each sync is needed', () => {
  // windows.test.js proves the sync in `withdraw`.
  const calls = [...syncCalls('disk')].filter(([name]) => /^intent (?!withdraw)/.test(name));
  assert.equal(calls.length, 4);
  for (const [name, call] of calls)
    assert.throws(() => simulate(skipping(call)), /a power cut/, name);
});

needs(test, 'symlinks')(
  'a replaced folder leaves nothing behind, and the targets of its links stay',
  () => {
    const top = newPath();
    const [path, kept] = [join(top, 'tree'), join(top, 'kept')];
    for (const folder of [path, kept]) fs.mkdirSync(join(folder, 'inner'), { recursive: true });
    fs.symlinkSync(kept, join(path, 'link'));
    const step = { path, staged: stagingPath(path), isFolder: true };
    fs.mkdirSync(step.staged);
    carryOut(nodeFileSystem, join(top, 'perdure.intent'), [step]);
    assert.deepEqual(allIn(top), ['kept', 'kept/inner', 'tree']);
  },
);

test('an intent that perdure cannot have written is refused', () => {
  const top = newPath();
  const intent = join(top, 'inner/perdure.intent');
  fs.mkdirSync(join(top, 'inner'), { recursive: true });
  fs.writeFileSync(join(top, 'file'), 'mine');
  for (const steps of [[{ path: '../file' }], [{ path: 'x', staged: '../file' }], [null], 7]) {
    fs.writeFileSync(intent, JSON.stringify({ steps }));
    assert.throws(() => finishIntent(nodeFileSystem, intent), coded('INVALID', intent));
  }
  assert.equal(fs.readFileSync(join(top, 'file'), 'utf8'), 'mine');
});

test.run();
