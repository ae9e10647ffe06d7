import assert from 'node:assert/strict';
import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { loadTree } from 'perdure/tree';
import { test } from 'uvu';
import { flip, newPath } from '../support/index.js';
import { fileOf, ok, run, storeOf, using } from './run.js';

const BYTES = Buffer.alloc(300_000, 'abcdefg');

const withFiles = () =>
  storeOf((store) => {
    const big = store.attach(BYTES, { name: 'big.bin', folder: 'f' });
    store.list('l').push({ big }, big, store.attach('', { name: 'empty.txt' }));
  });

const loaded = (path) =>
  using(path, (store) => store.list('l').map((each) => (each.big ?? each).load()));

test('export and import carry each attachment once, and refuse one that was changed', () => {
  const text = ok('export', withFiles());
  assert.ok(text.length < 1.5 * BYTES.length);
  const [path, refused] = [newPath(), join(newPath(), 'new')];
  ok('import', path, fileOf(text));
  assert.deepEqual(loaded(path), [BYTES, BYTES, '']);
  const changes = [text.replace('"base64":"Y', '"base64":"Z'), text.replaceAll('"f/', '"../')];
  for (const changed of changes) {
    assert.match(run('import', refused, fileOf(changed)).stderr, /attachment's/);
    assert.deepEqual(fs.readdirSync(dirname(refused)), []);
  }
});

test('verify finds an attachment that is changed or missing', () => {
  const path = withFiles();
  const [big, empty] = using(path, (store) =>
    store
      .list('l')
      .slice(1)
      .map((each) => each.path),
  );
  ok('verify', path);
  flip(big, 280_000);
  fs.rmSync(empty);
  const { status, stdout } = run('--json', 'verify', path);
  assert.notEqual(status, 0);
  assert.deepEqual(
    JSON.parse(stdout).faults.map(({ file }) => file),
    [big, empty],
  );
});

test('every command carries and checks the attachments inside another', () => {
  class Model {}
  const types = [{ name: 'Model', class: Model }];
  const fill = (store) => {
    const weights = store.attach(store.attach('deep', { name: 'deep.txt' }));
    store.list('l').push(store.attach(Object.assign(new Model(), { weights })));
  };
  const path = storeOf(fill, { types });
  const inner = (store) => store.list('l')[0].load().weights.load();
  const text = ok('export', path);
  const [imported, copied, tree] = [newPath(), newPath(), newPath()];
  ok('import', imported, fileOf(text));
  ok('copy', path, copied);
  ok('export', path, tree, '--tree');
  const at = using(path, (store) => (store.list('l').pop(), store.generation - 1));
  ok('restore', path, '--at', at, '--yes');
  for (const each of [imported, copied, path]) {
    ok('compact', each, '--history', 0);
    assert.equal(
      using(each, (store) => inner(store).load(), { types }),
      'deep',
    );
  }
  fs.rmSync(using(path, (store) => inner(store).path, { types }));
  assert.match(run('verify', path).stdout, /^damage: .*deep\.txt.* missing/);
  assert.deepEqual(loadTree(tree, { types }).l, [Object.assign(new Model(), { weights: 'deep' })]);
  const changed = text.replace('"state":[{"$wrapped"', '"state":[1,{"$wrapped"');
  assert.match(run('import', newPath(), fileOf(changed)).stderr, /those that it holds/);
});

test.run();
