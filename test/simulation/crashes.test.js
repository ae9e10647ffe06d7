import assert from 'node:assert/strict';
import { test } from 'uvu';
import { newTotals, simulate, steps } from './campaign.js';

/** Creation, attachment, commit, rotation, compaction, backup and recovery: each fault strikes each call of it. */
const TOUR = steps('0 attach, 0 compact, 1 commit, 0 backup, 1 cutPower');

test('no power cut or fault loses a confirmed commit, in 10,000 crash states', async () => {
  const totals = newTotals();
  await simulate(0, { totals, script: TOUR, cutsAfterFault: 1 });
  for (let seed = 1; seed < 3 || totals.states < 10_000; seed++) {
    await simulate(seed, { totals, thinning: 100 });
  }
  for (const count of [totals.inRecovery, ...Object.values(totals.faults)]) assert.ok(count > 50);
});

test.run();
