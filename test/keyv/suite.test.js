// Keyv's own suite for storage adapters. It is written for vitest, of which it needs only this much.
import assert from 'node:assert/strict';
import keyvTestSuite, { keyvIteratorTests } from '@keyv/test-suite';
import Keyv from 'keyv';
import { KeyvPerdure } from 'perdure/keyv';
import { test } from 'uvu';
import { newPath } from '../support/index.js';

// The suite expects a value to outlast the next line, so time passes only while it waits.
let now = Date.now();
const { setTimeout } = globalThis;
Date.now = () => now;
globalThis.setTimeout = (callback, ms = 0) => setTimeout(() => callback((now += ms)), 0);

const hooks = { before: [], after: [] };

async function runCase(body) {
  let [made, promised] = [0, undefined];
  const expect = (actual) => {
    made++;
    return {
      toBe: (expected) => assert.equal(actual, expected),
      toEqual: (expected) => assert.deepEqual(actual, expected),
      toBeTruthy: () => assert.ok(actual),
      toBeFalsy: () => assert.ok(!actual),
      toBeNull: () => assert.equal(actual, null),
      toBeDefined: () => assert.notEqual(actual, undefined),
      toBeUndefined: () => assert.equal(actual, undefined),
      not: { toBe: (unexpected) => assert.notEqual(actual, unexpected) },
    };
  };
  expect.assertions = (count) => (promised = count);
  for (const hook of hooks.before) await hook();
  await body({ expect });
  for (const hook of hooks.after) await hook();
  if (promised !== undefined) assert.equal(made, promised);
}

const vitest = {
  it: (title, body) => test(title, () => runCase(body)),
  beforeEach: (hook) => hooks.before.push(hook),
  afterEach: (hook) => hooks.after.push(hook),
};
const path = newPath();
for (const suite of [keyvTestSuite, keyvIteratorTests])
  suite(vitest, Keyv, () => new KeyvPerdure(path));

test.run();
