// A snapshot whose checksums are valid, but whose values disagree with the history before it.
import assert from 'node:assert/strict';
import { openStore, toPlain } from 'perdure';
import { test } from 'uvu';
import { apart, coded, filesOf, newPath } from '../support/index.js';
import { json, ok, run, using } from './run.js';
import { compactWrongly, POP } from './wrong-snapshot.js';

const ordersAt = (path) => using(path, (store) => [...toPlain(store.dict('orders'))]);
const RIGHT = [
  [1, { items: ['a', 'b'] }],
  [2, { items: [] }],
];

const WRONGS = {
  'a lost element': [POP, [1, 'items'], 'orders[1]'],
  'another order of elements': [{ type: 'reverse' }, [1, 'items'], 'orders[1]'],
  'a lost entry': [{ type: 'delete', key: 2 }, [], "the size of 'orders'"],
};

for (const [name, [edit, place, words]] of Object.entries(WRONGS)) {
  test(`verify finds ${name} in a snapshot, and repair goes by the history`, async () => {
    const path = newPath();
    await compactWrongly(openStore(path), edit, place);
    const misled = openStore(apart(path));
    misled.list('later').push('kept');
    const { status, stdout } = run('verify', path, '--json');
    const { faults, losesCommits } = JSON.parse(stdout);
    const problem = `disagrees with the history before it, first at ${words}`;
    assert.deepEqual(faults, [{ file: filesOf(path, '.snapshot')[0], offset: 0, problem }]);
    assert.deepEqual([status, losesCommits], [3, false]);
    assert.match(ok('repair', path, '--yes'), /generation 5[^]*Restart/);
    assert.throws(() => misled.list('later').push('wrong'), coded('WRITE_FAILED', 'repaired'));
    assert.deepEqual(
      [ordersAt(path), using(path, (store) => [...store.list('later')])],
      [RIGHT, ['kept']],
    );
    assert.match(ok('verify', path), /^No damage/);
  });
}

test('a store that a wrong snapshot keeps from opening is mended without a loss', async () => {
  const path = newPath();
  const store = openStore(path);
  const other = openStore(apart(path));
  store.dict('orders').set(1, 0);
  other.refresh();
  const compaction = compactWrongly(store);
  other.refresh();
  other.dict('orders').get(1).items.pop();
  await compaction;
  assert.throws(() => openStore(path), coded('CORRUPT'));
  assert.equal(json('repair', path, '--yes').found.losesCommits, false);
  assert.deepEqual(ordersAt(path)[0], [1, { items: ['a'] }]);
});

test('a running process keeps its value beside a wrong snapshot, and its next write replaces that', async () => {
  const path = newPath();
  const warnings = [];
  const other = openStore(apart(path), { onWarning: (warning) => warnings.push(warning) });
  await compactWrongly(openStore(path));
  other.refresh();
  assert.match(
    warnings[0].message,
    /snapshot.* disagrees with the history before it, first at orders\[1\]/,
  );
  other.list('later');
  other.close();
  assert.deepEqual(ordersAt(path), RIGHT);
});

test('each snapshot that has taken over the wrong value is found', async () => {
  const path = newPath();
  await compactWrongly(openStore(path));
  const store = openStore(path, { history: 2 });
  await store.compact(store.list('later'));
  store.close();
  assert.equal(json('repair', path, '--yes').found.faults.length, 2);
  assert.deepEqual(ordersAt(path), RIGHT);
});

test('commits that fit only the wrong snapshot are kept, with a note', async () => {
  const path = newPath();
  await compactWrongly(openStore(path), { type: 'resize', length: 3 });
  using(path, (store) => store.dict('orders').get(1).items.pop());
  assert.match(ok('verify', path), /^note: .*snapshot.*disagrees.*orders\[1\].*later commits/);
  assert.equal(json('repair', path, '--yes').isRepaired, false);
});

test('a program goes on reading a store that was repaired, and is warned once', async () => {
  const path = newPath();
  await compactWrongly(openStore(path));
  const codes = [];
  const store = openStore(path, { onWarning: ({ code }) => codes.push(code) });
  const orders = store.dict('orders');
  ok('repair', path, '--yes');
  for (let i = 0; i < 2; i++) assert.equal(await Promise.resolve().then(() => orders.size), 2);
  assert.deepEqual(codes, ['PERDURE_WATCH_FAILED']);
  await assert.rejects(
    store.waitFor(() => false),
    coded('STALE', 'repaired'),
  );
});

test.run();
