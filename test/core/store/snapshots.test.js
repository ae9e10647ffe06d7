// A snapshot shows its own generation and nothing later, whatever happens while it is written.
import assert from 'node:assert/strict';
import { openStore } from 'perdure';
import { test } from 'uvu';
import { apart, assertSame, newPath, rollBack } from '../../support/index.js';

const relaxed = { durability: 'relaxed' };

const afterThePop = {
  'nothing else': () => {},
  'an edit of the removed order': (order) => (order.status = 'picking'),
};

for (const [name, goOn] of Object.entries(afterThePop)) {
  test(`a move that is rolled back during a compaction is not in it, after ${name}`, async () => {
    const path = newPath();
    const store = openStore(path);
    const [open, picking] = [store.dict('open'), store.list('picking')];
    open.set(1, { status: 'new', items: ['a', 'b'] });
    open.get(1).status = 'paid';
    const compaction = store.compact();
    rollBack(store, () => {
      const order = open.get(1);
      open.delete(1);
      picking.push(order.items);
      order.items.pop();
      goOn(order);
    });
    await compaction;
    const reopened = () => openStore(apart(path)).dict('open').get(1);
    assertSame(reopened(), { status: 'paid', items: ['a', 'b'] });
    open.get(1).items.pop();
    open.get(1).items.pop();
    assertSame(reopened(), { status: 'paid', items: [] });
  });
}

test('a backup holds no half of a transfer between parts that have moved', async () => {
  const target = newPath();
  const store = openStore(newPath());
  const accounts = store.dict('accounts');
  for (const key of ['a', 'b']) accounts.set(key, { plan: 0, wallet: { cents: 100 } });
  accounts.get('a').plan = 1;
  const backup = store.backup(target);
  accounts.update('a', (account) => ({ ...account, plan: 2 }));
  store.transaction(() => {
    accounts.get('a').wallet.cents -= 30;
    accounts.get('b').wallet.cents += 30;
  });
  await backup;
  assertSame(
    [...openStore(target).dict('accounts').values()],
    [1, 0].map((plan) => ({ plan, wallet: { cents: 100 } })),
  );
});

test('a backup holds nothing of a reload that overtakes it', async () => {
  const [path, target] = [newPath(), newPath()];
  const [mine, theirs] = [openStore(path, relaxed), openStore(apart(path), relaxed)];
  const held = mine.dict('d').getOrInsert('k', { n: 0 });
  held.n = 1;
  const backup = mine.backup(target);
  for (let n = 2; n < 6; n++) {
    void theirs.compact();
    theirs.engine.compactor.finish();
    theirs.dict('d').get('k').n = n;
  }
  mine.refresh();
  assert.equal(held.n, 5);
  await backup;
  assertSame(openStore(target).dict('d').get('k'), { n: 1 });
});

test('a snapshot uses no shape that was defined after it began', async () => {
  const target = newPath();
  const store = openStore(newPath());
  const dict = store.dict('d');
  dict.getOrInsert('k', { first: 1 }).second = 2;
  const backup = store.backup(target);
  for (const key of ['x', 'y', 'z']) dict.set(key, { first: 0, second: 0 });
  await backup;
  assertSame(openStore(target).dict('d'), new Map([['k', { first: 1, second: 2 }]]));
});

test.run();
