// Keyv's own suite for storage adapters.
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
    const path = fs.mkdtempSync('data-');
    for (const suite of [keyvTestSuite, keyvIteratorTests])
      suite(vitest, Keyv, () => new KeyvPerdure(path));
  });
}
