// Keyv's own suite for storage adapters, which was written for Keyv 5.
import fs from 'node:fs';
import keyvTestSuite, { keyvIteratorTests } from '@keyv/test-suite';
import Keyv5 from 'keyv';
import Keyv6 from 'keyv6';
import { KeyvPerdure } from 'perdure/keyv';
import * as vitest from 'vitest';

// The suite assumes that a short TTL has not expired by its next statement. To make that true on a slow
// machine, the clock advances only through `setTimeout`.
let now = Date.now();
const { setTimeout } = globalThis;
Date.now = () => now;
globalThis.setTimeout = (callback, ms = 0) => setTimeout(() => callback((now += ms)), 0);

for (const [version, Keyv] of [
  [5, Keyv5],
  [6, Keyv6],
]) {
  vitest.describe(`Keyv ${version}`, () => {
    // Keyv 6's `deleteMany` returns a result for each key, with any adapter. keyv-6.spec.mjs tests that.
    const isOnlyFor5 = (title) => title.startsWith('.deleteMany([keys]) with nonexistent keys');
    const it = (title, body) =>
      (version === 6 && isOnlyFor5(title) ? vitest.it.fails : vitest.it)(title, body);
    const path = fs.mkdtempSync('data-');
    for (const suite of [keyvTestSuite, keyvIteratorTests])
      suite({ ...vitest, it }, Keyv, () => new KeyvPerdure(path));
  });
}
