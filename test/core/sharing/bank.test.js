// Workers move money and items between collections while they are killed at random and the store
// is compacted without pause. BANK_SECONDS sets the length of each run, and BANK_SEED its choices.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { test } from 'uvu';
import { startProcess } from '../../support/children.js';
import { everywhere, open } from '../../support/places.js';
import { collector, PATIENCE_MS, seeded } from '../../support/index.js';
import { audit, fill } from './bank.js';

const SECONDS = Number(process.env.BANK_SECONDS ?? 1);
const SEED = Number(process.env.BANK_SEED ?? 1);
const LEAST_KILLS = 4;
const LEAST_COMMITS = 300;
const BANK = import.meta.resolve('./bank.js');

// Every child is killed before it could write its coverage, so measuring would only slow it down.
process.env.NODE_V8_COVERAGE = '';

/** Starts a function of `bank.js` in a process. */
const start = (...args) =>
  startProcess(
    async (tools, file, name, ...args) => (await import(file))[name](tools, ...args),
    BANK,
    ...args,
  );

function hasLostJournals(place) {
  const store = open(place, { readOnly: true, onWarning() {} });
  const { oldestGeneration } = store.stats();
  store.close();
  return oldestGeneration > 0;
}

for (const durability of ['strict', 'relaxed']) {
  everywhere(test, `every acknowledged commit is there once: ${durability}`, async (place) => {
    const random = seeded(SEED);
    const first = open(place);
    fill(first);
    first.close();
    const all = [];
    const hire = () => {
      all.push(start('work', place, durability, all.length, random(2 ** 30)));
      return all.at(-1);
    };
    const workers = [hire(), hire(), hire(), hire()];
    const readers = ['follow', 'reopen'].map((name) => start(name, place));
    const kill = async (child) => assert.equal(await child.kill(), 'SIGKILL', child.stderr);

    const deadline = performance.now() + SECONDS * 1000;
    const commits = () => all.reduce((sum, { said }) => sum + said.length, 0);
    const isEnough = () =>
      all.length >= 4 + LEAST_KILLS && commits() >= LEAST_COMMITS && hasLostJournals(place);
    while (performance.now() < deadline || !isEnough()) {
      assert.ok(performance.now() < deadline + 2 * PATIENCE_MS, `only ${commits()} commits`);
      const victim = random(4);
      // Some die while they open the store, and most in the midst of their work.
      if (random(5) > 0) await workers[victim].next();
      await sleep(random(100));
      await kill(workers[victim]);
      workers[victim] = hire();
    }
    for (const reader of readers) await reader.next();
    await Promise.all([...readers, ...workers].map(kill));

    const { onWarning, codes } = collector();
    const store = open(place, { onWarning });
    const { ledger, counts } = audit(store);
    // The audit shows that a worker's commits are there once each, up to its count.
    for (const [id, worker] of all.entries()) {
      const acknowledged = worker.said.at(-1) ?? 0;
      const found = counts.get(id) ?? 0;
      assert.ok(found === acknowledged || found === acknowledged + 1, `${found}, ${acknowledged}`);
      assert.equal(worker.stderr, '');
    }
    for (const reader of readers) assert.equal(reader.stderr, '');
    assert.deepEqual(
      codes().filter((code) => code !== 'DISCARDED_TAIL'),
      [],
    );
    assert.equal(store.generation, ledger.length + 1);
    assert.ok(store.stats().oldestGeneration > 0, 'compactions have removed journals');
    if (process.env.BANK_SECONDS) {
      const audits = readers.map(({ said }) => said.length).join(' + ');
      console.log(`${ledger.length} commits, ${all.length} kills, ${audits} audits`);
    }
    store.close();
  });
}

test.run();
