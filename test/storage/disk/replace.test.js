import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join } from 'node:path';
import { test } from 'uvu';
import { nodeFileSystem as real } from '../../../dist/storage/disk/node-file-system.js';
import { readWhole, replaceFile } from '../../../dist/storage/disk/replace.js';
import { checkReplacing } from '../../simulation/replacing.js';
import { skipping, syncCalls } from '../../simulation/skipping.js';
import { coded, newPath, systemError } from '../../support/index.js';
import { needs } from '../../support/needs.js';

const scenario = {
  write: (disk, text) => replaceFile(disk, '/a/b/file', Buffer.from(text)),
  read: (disk) => readWhole(disk, '/a/b/file')?.toString(),
  values: ['first'.repeat(99), 'second'.repeat(50), ''],
};

test('a fault at any call leaves the old content or the new', () => {
  assert.ok(checkReplacing(scenario) > 300);
});

test('each sync is needed', () => {
  const calls = syncCalls('disk');
  for (const name of ['replace makeFolder', 'staged-file finish', 'publish publish']) {
    const wrap = skipping(calls.get(name));
    assert.throws(() => checkReplacing({ ...scenario, wrap }), /a cut/, name);
  }
});

needs(
  test,
  'symlinks',
  'modes',
)('keeps the mode and follows links, also dangling ones and those through a linked folder', () => {
  const at = (name) => join(root, name);
  const root = newPath();
  fs.mkdirSync(at('x/y'), { recursive: true });
  fs.symlinkSync('x/y', at('short'));
  fs.symlinkSync('../target', at('x/y/link'));
  fs.symlinkSync('../new/deep', at('x/y/far'));
  replaceFile(real, at('short/link'), Buffer.from('1'));
  fs.chmodSync(at('x/target'), 0o600);
  replaceFile(real, at('short/link'), [Buffer.from('2'), Buffer.from('3')]);
  replaceFile(real, at('short/far'), Buffer.from('4'));
  assert.equal(`${readWhole(real, at('x/target'))}${readWhole(real, at('x/new/deep'))}`, '234');
  assert.equal(fs.statSync(at('x/target')).mode & 0o777, 0o600);
  assert.ok(fs.lstatSync(at('x/y/link')).isSymbolicLink());
  fs.symlinkSync('loop', at('loop'));
  const write = (name) => () => replaceFile(real, at(name), Buffer.of());
  assert.throws(write('loop'), coded('INVALID', 'loop of symbolic links'));
  assert.throws(write('x'), coded('INVALID', 'is a folder'));
  assert.throws(write('x/target/a'), coded('WRITE_FAILED', 'ENOTDIR'));
  assert.throws(() => readWhole(real, at('x')), coded('INVALID', 'is a folder'));
  assert.equal(readWhole(real, at('x/target/a')), undefined);
});

test('content that fails on its way changes nothing', () => {
  const path = join(newPath(), 'file');
  replaceFile(real, path, [Buffer.from('é'), Buffer.from('x')]);
  function* broken() {
    yield Buffer.from('new');
    throw new Error('broken');
  }
  assert.throws(() => replaceFile(real, path, broken()), /^Error: broken/);
  let tries = 0;
  const full = { ...real, write: () => (++tries < 100 ? 0 : assert.fail('it tries for ever')) };
  assert.throws(() => replaceFile(full, path, Buffer.from('new')), coded('WRITE_FAILED', path));
  assert.equal(tries, 1);
  assert.equal(fs.readFileSync(path, 'utf8'), 'éx');
  assert.deepEqual(fs.readdirSync(join(path, '..')), ['file']);
});

test('a disk that has no real paths, as some RAM disks on Windows, can be used', () => {
  const path = newPath();
  const { native } = fs.realpathSync;
  fs.realpathSync.native = () => assert.fail(systemError('EISDIR'));
  try {
    replaceFile(real, join(path, 'file'), Buffer.from('text'));
    assert.equal(real.realPath(path), path);
  } finally {
    fs.realpathSync.native = native;
  }
});

test.run();
