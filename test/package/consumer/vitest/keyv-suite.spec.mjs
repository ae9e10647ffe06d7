// Keyv's own suite for storage adapters, which was written for Keyv 5.
import fs from 'node:fs';
import keyvTestSuite, { keyvIteratorTests } from '@keyv/test-suite';
import Keyv5 from 'keyv';
import Keyv6 from 'keyv6';
import { KeyvPerdure } from 'perdure/keyv';
import * as vitest from 'vitest';

// The suite expects a value to outlast the next line, so time passes only while it waits.
let now = Date.now();
const { setTimeout } = globalThis;
Date.now = () => now;
globalThis.setTimeout = (callback, ms = 0) => setTimeout(() => callback((now += ms)), 0);

for (const [version, Keyv] of [
  [5, Keyv5],
  [6, Keyv6],
]) {
  vitest.describe(`Keyv ${version}`, () => {
    // Keyv 6 answers for each key, with any store. keyv-6.spec.mjs tests that.
    const isOnlyFor5 = (title) => title.startsWith('.deleteMany([keys]) with nonexistent keys');
    const it = (title, body) =>
      (version === 6 && isOnlyFor5(title) ? vitest.it.fails : vitest.it)(title, body);
    const path = fs.mkdtempSync('data-');
    for (const suite of [keyvTestSuite, keyvIteratorTests])
      suite({ ...vitest, it }, Keyv, () => new KeyvPerdure(path));
  });
}
