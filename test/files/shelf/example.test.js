import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { readFile } from 'perdure/formats';
import { openShelf } from 'perdure/shelf';
import { test } from 'uvu';
import { ok, run } from '../../cli/run.js';
import { newPath, withSlashes } from '../../support/index.js';
import { byHand } from './support.js';

async function example(name, ...args) {
  const program = join(import.meta.dirname, `../../../docs/examples/${name}.js`);
  return (await promisify(execFile)(process.execPath, [program, ...args])).stdout;
}

test('killed workers fill a shelf, reports annotate and join it, and check finds a fault', async () => {
  const [path, report] = [newPath(), `${newPath()}.csv`];
  assert.match(
    await example('shelf-workers', path),
    /^24 datasets are complete, after [1-9]\d* kills/,
  );
  await Promise.all([1, 2].map(() => example('shelf-report', path, report)));
  assert.equal(openShelf(path).find({ reviews: 2, rows: 30 }).length, 24);
  const rows = readFile(report);
  assert.equal(rows.length, 24 * 30);
  for (const { batch, step, value, mean } of rows)
    assert.deepEqual([value, mean], [Number(batch) + step, Number(batch) + 14.5]);
  assert.equal(ok('shelf', 'check', path), 'No problems.\n');

  byHand({ 'south/batch-3/metadata.json': { rows: 'thirty', pass: 3 } }, path);
  const { status, stdout } = run('shelf', 'check', path);
  assert.equal(status, 3);
  assert.match(
    withSlashes(stdout),
    /^.+south\/batch-3\/metadata.json: rows must be a number, not .thirty.\n1 problem/,
  );
});

test.run();
