import assert from 'node:assert/strict';
import { test } from 'uvu';
import { newTotals, simulate, steps } from './campaign.js';

/** Creation, attachment, commit, rotation, compaction, backup and recovery: each fault strikes each call of it. */
const TOUR = steps('0 attach, 0 compact, 1 commit, 0 backup, 1 cutPower');

/** An index is written, read, and replaced after a compaction that another process follows. */
const INDEX_TOUR = steps(
  '0 commit, 0 commit, 1 commit, 0 compact, 0 finishSnapshots, 1 commit, 0 commit, 0 close, 2 read',
);

// Stack traces of expected errors would take a tenth of the time. The replay of one seed has them.
Error.stackTraceLimit = 0;

test('no power cut or fault loses a confirmed commit, in 10,000 crash states', async () => {
  const totals = newTotals();
  await simulate(0, { totals, script: TOUR, cutsAfterFault: 1 });
  const strikes = (_kind, _name, activity) => activity !== undefined;
  await simulate(1, { totals, script: INDEX_TOUR, cutsAfterFault: 1, strikes, thinning: 4 });
  // Relocation makes so few disk calls that every one gets each fault, with no thinning.
  const strikesMove = (_kind, _name, activity) => activity === 'relocating';
  await simulate(1, { totals, script: INDEX_TOUR, cutsAfterFault: 1, strikes: strikesMove });
  for (let seed = 1; seed < 3 || totals.states < 10_000; seed++) {
    await simulate(seed, { totals, thinning: 100 });
  }
  for (const count of [totals.inRecovery, ...Object.values(totals.faults)]) assert.ok(count > 50);
  const { readingValue, readingIndex, writingIndex, relocating } = totals.during;
  const met = [
    ...[readingValue, readingIndex, relocating].flatMap(({ EIO, delay }) => [EIO, delay]),
    ...Object.values(writingIndex),
  ];
  assert.ok(Math.min(...met) >= 3, JSON.stringify(totals.during));
  assert.ok(Math.min(...Object.values(totals.indexes)) > 100, JSON.stringify(totals.indexes));
});

test.run();
