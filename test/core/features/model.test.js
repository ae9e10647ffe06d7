// The model test, which mixes many features at random: see world.js. `npm run test:crash` runs many
// more seeds.
import assert from 'node:assert/strict';
import { test } from 'uvu';
import { newCounts, runSeed } from './world.js';

const SEEDS = 90;

// Stack traces of expected errors take time, so they are off. The replay of one seed has them.
Error.stackTraceLimit = 0;

test(`memory, a reopen, each backup and each past generation equal the model, for ${SEEDS} seeds`, async () => {
  const counts = newCounts();
  for (let seed = 0; seed < SEEDS; seed++) await runSeed(seed, counts);
  const { freedEntries, ...others } = counts;
  for (const [name, count] of Object.entries(others)) assert.ok(count >= SEEDS, name);
  // Few seeds run the garbage collector, which is slow.
  assert.ok(freedEntries >= 50, String(freedEntries));
});

test.run();
