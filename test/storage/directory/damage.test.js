// Whatever is damaged, a closed store opens with its whole state, or fails with a clear error.
import assert from 'node:assert/strict';
import { PerdureError } from 'perdure';
import { test } from 'uvu';
import { SimulatedDisk } from '../../simulation/disk.js';
import { discard, open, PATH } from '../../simulation/workload.js';
import { seeded, withSlashes } from '../../support/index.js';

const random = seeded(1);

async function closedStore({ history, compactAfter }) {
  const disk = new SimulatedDisk();
  const store = open(disk.mount(), { history, durability: 'relaxed' });
  for (let n = 1; n <= 6; n++) {
    store.list('list').push({ n });
    if (compactAfter.includes(n)) await store.compact();
  }
  store.close();
  return disk.afterCut(random, 100);
}

function outcomeOf(original, harm, readOnly) {
  const disk = original.afterCut(random, 100);
  harm(disk.find(PATH).entries);
  const process = disk.mount();
  let store;
  try {
    store = open(process, { readOnly });
    assert.deepEqual(store.names(), ['list']);
    assert.equal(
      store
        .list('list')
        .map(({ n }) => n)
        .join(''),
      '123456',
    );
    return 'whole';
  } catch (error) {
    if (!(error instanceof PerdureError)) throw error;
    assert.match(withSlashes(error.message), /^(\w:)?\/data\/app\/store\/\S+ .*perdure repair/);
    assert.deepEqual([error.code, disk.version], ['PERDURE_CORRUPT', 0]);
    return 'refused';
  } finally {
    discard(process, store);
  }
}

const STORES = {
  'with no snapshot': { history: 1, compactAfter: [] },
  'with history': { history: 1, compactAfter: [2, 4] },
  'with no history': { history: 0, compactAfter: [4] },
  'that was just compacted': { history: 1, compactAfter: [6] },
};

for (const [name, shape] of Object.entries(STORES)) {
  test(`a flip of every byte of a store ${name}`, async () => {
    const disk = await closedStore(shape);
    const seen = new Set();
    for (const [file, { durable }] of disk.find(PATH).entries) {
      for (const [position, byte] of durable.entries()) {
        const data = Buffer.of(byte ^ (1 << random(8)));
        const harm = (entries) => entries.get(file).change({ data, position });
        seen.add(outcomeOf(disk, harm, position % 2 === 0));
      }
    }
    assert.deepEqual([...seen].sort(), ['refused', 'whole']);
  });

  test(`a cut at every length of each file of a store ${name}`, async () => {
    const disk = await closedStore(shape);
    for (const [file, { durable }] of disk.find(PATH).entries) {
      for (let size = durable.findLastIndex((byte) => byte !== 0); size >= 0; size--) {
        outcomeOf(disk, (entries) => entries.get(file).change({ size }), false);
      }
    }
  });

  test(`deleting some, but not all, of the files of a store ${name}`, async () => {
    const disk = await closedStore(shape);
    const files = [...disk.find(PATH).entries.keys()].filter((file) => !file.endsWith('.lock'));
    for (let chosen = 1; chosen < 2 ** files.length - 1; chosen++) {
      const lose = (entries) =>
        files.forEach((file, i) => chosen & (1 << i) && entries.delete(file));
      outcomeOf(disk, lose, false);
    }
  });
}

test.run();
