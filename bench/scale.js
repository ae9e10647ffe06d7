// `node bench/scale.js [--write] [SIZE...]`: what each step costs as a store grows.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { PersistentDict } from '../dist/index.js';
import { usedBytes } from './alone.js';
import { replaceSection, rounded, table } from './report.js';
import { apart, millisecondsOf, rowMaker, seeded, withFolder } from './tools.js';

const SAMPLE = 50_000;
const BATCH = 100_000;

export async function costs(size, path) {
  const [row, random] = [rowMaker(), seeded()];
  const found = {};
  const time = async (label, count, work) =>
    (found[`${label}, µs`] = (1000 * (await millisecondsOf(work))) / count);
  const sample = (label, step) =>
    time(label, SAMPLE, () => {
      for (let i = 0; i < SAMPLE; i++) step(random(size));
    });
  const inBatches = (store, step) => {
    for (let from = 0; from < size; from += BATCH) {
      store.transaction(() => {
        for (let i = from; i < Math.min(from + BATCH, size); i++) step(i);
      });
    }
  };
  const open = () => new PersistentDict(path, { durability: 'relaxed' });

  let dict = open();
  await time('Load in transactions, an entry', size, () =>
    inBatches(dict.store, (i) => dict.set(...row(i))),
  );
  await time(
    'Close, and open before any compaction, an entry',
    size,
    () => (dict = (dict.close(), open())),
  );
  await time('Compact, an entry', size, () => dict.store.compact());
  await time('Back up, an entry', size, () => dict.store.backup(join(path, 'copy')));
  dict = dict.close();
  const before = await usedBytes();
  await time('Open after a compaction, an entry', size, () => (dict = open()));
  found['Memory once open, bytes an entry'] = ((await usedBytes()) - before) / size;
  await time('Iterate over the keys, an entry', size, () =>
    assert.equal([...dict.keys()].length, size),
  );
  await sample('Get and one field', (i) => assert.equal(dict.get(row(i)[0]).name, row(i)[1].name));
  await sample('Change one field', (i) => (dict.get(row(i)[0]).lat = i));
  await sample('Set', (i) => dict.set(...row(i)));
  await sample('Delete and set', (i) => dict.delete(row(i)[0]) && dict.set(...row(i)));
  assert.equal(dict.size, size);
  await time('Clear, an entry', size, () => dict.clear());
  const list = dict.store.list('list');
  await time('Push in transactions, an element', size, () =>
    inBatches(dict.store, (i) => list.push(i)),
  );
  await sample('Push and shift', () => list.push(list.shift()));
  assert.equal(list[0], SAMPLE % size);
  dict.close();
  return found;
}

if (process.argv[1] === import.meta.filename) {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: { write: { type: 'boolean' } },
  });
  const sizes = positionals.length > 0 ? positionals.map(Number) : [1e5, 1e6, 1e7];
  const columns = [];
  for (const size of sizes)
    columns.push(await withFolder((path) => apart('scale.js', 'costs', size, path)));
  const lines = Object.keys(columns[0]).map((label) => [
    label,
    ...columns.map((each) => rounded(each[label], 2)),
  ]);
  const text = table(['Entries', ...sizes.map((size) => rounded(size))], lines);
  console.log(text);
  if (values.write) replaceSection('scale', text);
}
