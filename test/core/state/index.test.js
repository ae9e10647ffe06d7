import assert from 'node:assert/strict';
import { test } from 'uvu';
import { KeyIndex } from '../../../dist/core/state/index/key-index.js';
import { NO_ROW, Order } from '../../../dist/core/state/index/order.js';
import { UndoLog } from '../../../dist/core/state/undo.js';
import { seeded } from '../../support/index.js';

test('the key index agrees with a Map through growth, removal and tidying, for every kind of key', () => {
  const random = seeded(1);
  const odd = [NaN, -0, null, undefined, true, '\ud800', '\ufeff', 'é', 2 ** 32, -(2 ** 31), ''];
  const kinds = [(n) => n, (n) => -n, String, (n) => n + 0.5, BigInt, (n) => String(n).padEnd(70)];
  kinds.push((n) => odd[n % odd.length]);
  for (const range of [3, 40, 5000]) {
    let [index, map] = [new KeyIndex(), new Map()];
    for (let step = 0; step < 40_000; step++) {
      const key = kinds[random(kinds.length)](random(range));
      const row = index.find(key);
      assert.equal(row, map.get(key) ?? -1);
      if (row < 0) map.set(key, index.add(key));
      else if (random(2) === 0) {
        index.remove(row);
        // As a rollback does, after the key has had another row meanwhile.
        if (random(4) > 0) map.delete(key);
        else {
          index.remove(index.add(key));
          index.restore(row);
        }
      }
      if (index.isUntidy) {
        index = index.compacted();
        map = new Map([...map.keys()].map((each, i) => [each, i]));
      }
      assert.equal(index.size, map.size);
    }
    for (const [key, row] of map) assert.equal(index.keyAt(row), key);
  }
});

test("a list's order agrees with an array through splices at both ends and in the middle", () => {
  const random = seeded(2);
  const [order, array] = [new Order(), []];
  for (let step = 0; step < 5000; step++) {
    const start = [0, array.length, random(array.length + 1)][random(3)];
    const count = Math.min(random(step % 500 === 0 ? 9000 : 3), array.length - start);
    const length = random(step % 200 === 0 ? 3000 : 4);
    const added = Array.from({ length }, () => (random(9) === 0 ? NO_ROW : random(1000)));
    order.splice(start, count, added);
    array.splice(start, count, ...added);
    assert.equal(order.size, array.length);
    if (step % 20 === 0) assert.deepEqual([...order.copy()], array);
  }
});

test('a rollback takes numbered steps back one by one, from any point among them', () => {
  const noted = ['a0', 'a1', 'a2', 'plain', 'a3', 'b4', 'b5', 'b7'];
  for (let position = 0; position <= noted.length; position++) {
    const [log, undone] = [new UndoLog(), []];
    const undo = (target, n) => undone.push(target + n);
    for (const name of noted) {
      if (name === 'plain') log.note(() => undone.push(name));
      else log.noteNumbered(undo, name[0], Number(name[1]));
    }
    log.rollBack(position);
    assert.deepEqual(undone, noted.slice(position).reverse());
    log.rollBack();
    assert.deepEqual(undone, noted.toReversed());
  }
});

test.run();
