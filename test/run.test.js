import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { test } from 'uvu';
import { newPath } from './support/index.js';

function runOn(body) {
  const root = newPath();
  fs.mkdirSync(root);
  fs.writeFileSync(join(root, 'package.json'), '{ "type": "module" }');
  const head = `import { test } from '${import.meta.resolve('uvu')}';`;
  if (body) fs.writeFileSync(join(root, 'a.test.js'), head + body);
  const options = { env: { ...process.env, TEST_ROOT: root }, encoding: 'utf8' };
  const { status, stdout } = spawnSync(
    process.execPath,
    [join(import.meta.dirname, 'run.js')],
    options,
  );
  return [status, stdout.trim().split('\n').at(-1)];
}

test('the runner counts tests that pass', () => {
  assert.deepEqual(runOn(`test('a', () => {}); test.run();`), [0, '1 passed, 0 failed']);
});

for (const [trap, body] of Object.entries({
  'a test that fails': `test('a', () => { throw new Error(); }); test.run();`,
  'a thrown string': `test('a', () => { throw 'no'; }); test.run();`,
  'a hook that throws': `test.before(() => { throw new Error(); }); test('a', () => {}); test.run();`,
  'a missing run()': `test('a', () => {});`,
  'a promise that never settles': `test('a', () => new Promise(() => {})); test.run();`,
  'a skipped test': `test.skip('a', () => {}); test.run();`,
  'no file at all': '',
})) {
  test(`the runner fails on ${trap}`, () => {
    assert.deepEqual(runOn(body), [1, '0 passed, 1 failed']);
  });
}

test.run();
