import assert from 'node:assert/strict';
import { openStore } from 'perdure';
import { test } from 'uvu';
import { firstDifference } from '../../../dist/core/state/compare.js';
import { newPath } from '../../support/index.js';

/** The state of a new store after a fixed first commit and then `change`. */
function stateAfter(change, options) {
  const store = openStore(newPath(), options);
  store.transaction(() => {
    store.dict('d').set('a', { n: 1 }).set('b', 2);
    store.list('l').push(1, 2);
    store.set('s').add('x');
  });
  store.transaction(() => change(store));
  return store.engine.state;
}

const nothing = () => {};
const reinsert = (store) => store.dict('d').delete('a') && store.dict('d').set('a', { n: 1 });
const CHANGES = [
  [undefined, nothing],
  [undefined, (store) => store.dict('d').get('a').n++ && store.dict('d').get('a').n--],
  ['d.a', (store) => store.dict('d').get('a').n++],
  ['d.a', (store) => store.dict('d').set('a', { n: 1 })],
  ['d.a', reinsert],
  ['l[0]', (store) => store.list('l').reverse()],
  ['l[1]', (store) => delete store.list('l')[1]],
  ['s.x', (store) => store.set('s').add('y').delete('x')],
  ["the size of 'l'", (store) => store.list('l').pop()],
  ['the list of collections', (store) => store.drop('s')],
];

test('two states differ at the first place where their contents, order or births do', () => {
  for (const [place, change] of CHANGES) {
    assert.equal(firstDifference(stateAfter(nothing), stateAfter(change)), place, String(change));
  }
});

test('two states differ if other migrations have run', () => {
  const [one, other] = ['one', 'other'].map((name) =>
    stateAfter(nothing, { migrations: [{ name, run() {} }] }),
  );
  assert.equal(firstDifference(one, other), 'the list of migrations');
});

test.run();
