// `node bench/late-edits.js`: what each mode of `lateEdits` adds to a relaxed `set`, against 'off'.
// The modes take turns in one process, since a few percent is less than the machine's drift.
import { join } from 'node:path';
import { PersistentDict } from '../dist/index.js';
import { median, withFolder } from './tools.js';

const ROUNDS = 30;
const WRITES = 2000;
const KEYS = 10_000;
const MODES = ['off', 'sample', 'save'];

const flat = (id) => ({ id, name: `user ${id}`, email: `user${id}@example.com`, score: id * 1.5 });
const nested = (id) => ({
  ...flat(id),
  address: { city: 'Oslo', position: [id % 90, id % 180] },
  orders: [1, 2, 3].map((n) => ({ n, tags: ['new', 'paid'] })),
});
const nextTurn = () => new Promise((resolve) => setImmediate(resolve));

for (const [shape, recordOf] of Object.entries({ flat, nested })) {
  for (const perTurn of [1, 100, WRITES]) {
    await withFolder(async (path) => {
      const dicts = MODES.map(
        (lateEdits) =>
          new PersistentDict(join(path, lateEdits), { durability: 'relaxed', lateEdits }),
      );
      const timesMs = MODES.map(() => []);
      for (let round = 0; round < ROUNDS; round++) {
        for (const mode of MODES.map((_, i) => (i + round) % MODES.length)) {
          const start = performance.now();
          for (let i = 1; i <= WRITES; i++) {
            const id = round * WRITES + i;
            dicts[mode].set(`key ${id % KEYS}`, recordOf(id));
            if (i % perTurn === 0) await nextTurn();
          }
          timesMs[mode].push(performance.now() - start);
        }
      }
      for (const dict of dicts) dict.close();
      const costs = MODES.slice(1).map((mode, i) => {
        const ratio = median(timesMs[i + 1].map((time, round) => time / timesMs[0][round]));
        return `'${mode}' ${(100 * (ratio - 1)).toFixed(0)}%`;
      });
      const base = ((1000 * median(timesMs[0])) / WRITES).toFixed(1);
      console.log(`${shape}, ${perTurn} in a turn (${base} µs): ${costs.join(', ')}`);
    });
  }
}
