// The model test for saved late edits: see linked.js. `npm run test:crash` runs many more seeds.
import assert from 'node:assert/strict';
import { test } from 'uvu';
import { runLinkedSeed } from './linked.js';

const SEEDS = 150;

test(`a store with lateEdits: 'save' equals a native Map, for ${SEEDS} seeds`, async () => {
  let lateEdits = 0;
  for (let seed = 0; seed < SEEDS; seed++) lateEdits += await runLinkedSeed(seed);
  assert.ok(lateEdits >= 20 * SEEDS, String(lateEdits));
});

test.run();
