// `node bench/late-edits.js [MODE]`: the time that a mode of `lateEdits` adds to a relaxed `set`,
// compared with 'off'. The two modes take turns in one process, because the machine's speed varies over
// time by more than the few percent that are to be measured.
import { join } from 'node:path';
import { PersistentDict } from '../dist/index.js';
import { median, withFolder } from './tools.js';

const ALL_WRITES = 400_000;
const KEYS = 10_000;
const MODES = ['off', process.argv[2] ?? 'sample'];

const flat = (id) => ({ id, name: `user ${id}`, email: `user${id}@example.com`, score: id * 1.5 });
const nested = (id) => ({
  ...flat(id),
  address: { city: 'Oslo', position: [id % 90, id % 180] },
  orders: [1, 2, 3].map((n) => ({ n, tags: ['new', 'paid'] })),
});
const nextTurn = () => new Promise((resolve) => setImmediate(resolve));

for (const [shape, recordOf] of Object.entries({ flat, nested })) {
  for (const perTurn of [20_000, 100, 1]) {
    const writes = Math.max(perTurn, 2000);
    await withFolder(async (path) => {
      const dicts = MODES.map(
        (lateEdits) =>
          new PersistentDict(join(path, lateEdits), { durability: 'relaxed', lateEdits }),
      );
      const timesMs = [[], []];
      for (let round = 0; round < ALL_WRITES / writes; round++) {
        for (const side of round % 2 ? [0, 1] : [1, 0]) {
          const start = performance.now();
          for (let i = 1; i <= writes; i++) {
            const id = round * writes + i;
            dicts[side].set(`key ${id % KEYS}`, recordOf(id));
            if (i % perTurn === 0) await nextTurn();
          }
          timesMs[side].push(performance.now() - start);
        }
      }
      for (const dict of dicts) dict.close();
      const ratio = median(timesMs[1].map((time, round) => time / timesMs[0][round]));
      const base = ((1000 * median(timesMs[0])) / writes).toFixed(1);
      console.log(
        `${shape}, ${perTurn} in a turn: ${(100 * (ratio - 1)).toFixed(0)}% of ${base} µs`,
      );
    });
  }
}
