// `node bench/against.js FOLDER`: the speed of single writes in this checkout, as a multiple of their
// speed in the built checkout at FOLDER. Both builds take turns in this process, because the disk's
// speed varies over time by more than the few percent that are to be measured.
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { median, withFolder } from './tools.js';

const TURNS = 400;
const KEYS = 10_000;
const recordOf = (id) => ({
  id,
  name: `user ${id}`,
  email: `user${id}@example.com`,
  score: id * 1.5,
});
const set = (dict, id) => dict.set(`key ${id % KEYS}`, recordOf(id));

/** For each workload: its durability, the number of writes in a turn, and the function that writes. */
const WORKLOADS = {
  'Strict set': ['strict', 100, (dict, ids) => ids.forEach((id) => set(dict, id))],
  'Relaxed set': ['relaxed', 2000, (dict, ids) => ids.forEach((id) => set(dict, id))],
  'Strict set, each under withLock': [
    'strict',
    40,
    async (dict, ids) => {
      for (const id of ids) await dict.store.withLock('name', () => set(dict, id));
    },
  ],
  'Relaxed set, all under one withLock': [
    'relaxed',
    2000,
    (dict, ids) => dict.store.withLock('name', () => ids.forEach((id) => set(dict, id))),
  ],
};

const load = (folder) => import(pathToFileURL(resolve(folder, 'dist/index.js')));
if (!process.argv[2]) throw new Error('Give the folder of a checkout that has been built.');
const builds = [await load(process.argv[2]), await load(join(import.meta.dirname, '..'))];

for (const [title, [durability, count, write]] of Object.entries(WORKLOADS)) {
  await withFolder(async (path) => {
    const dicts = builds.map(
      ({ PersistentDict }, i) => new PersistentDict(join(path, `${i}`), { durability }),
    );
    const timesMs = [[], []];
    for (let turn = 0; turn < TURNS; turn++) {
      const ids = Array.from({ length: count }, (_, i) => turn * count + i);
      for (const side of turn % 2 ? [0, 1] : [1, 0]) {
        const start = performance.now();
        await write(dicts[side], ids);
        timesMs[side].push(performance.now() - start);
      }
    }
    for (const dict of dicts) dict.close();
    const ratio = median(timesMs[0].map((theirs, turn) => theirs / timesMs[1][turn]));
    const [theirs, ours] = timesMs.map((times) => ((1000 * median(times)) / count).toFixed(1));
    console.log(`${title}: ${ratio.toFixed(2)}x its speed (${ours} µs a write, against ${theirs})`);
  });
}
