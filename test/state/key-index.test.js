import assert from 'node:assert/strict';
import { test } from 'uvu';
import { KeyIndex } from '../../dist/state/key-index.js';
import { seeded } from '../support/index.js';

test('it agrees with a Map through growth and deletions, for every kind of key', () => {
  const random = seeded(1);
  const kinds = [(n) => n, (n) => -n, String, (n) => n + 0.5, BigInt, (n) => String(n).padEnd(70)];
  for (const range of [3, 40, 5000]) {
    const [keys, map] = [[], new Map()];
    const index = new KeyIndex(keys);
    for (let step = 0; step < 60_000; step++) {
      const key = kinds[random(kinds.length)](random(range));
      assert.equal(index.get(key), map.get(key));
      if (random(3) === 0) [index, map].forEach((each) => each.delete(key));
      else if (!map.has(key)) {
        const slot = keys.push(key) - 1;
        for (const each of [index, map]) each.set(key, slot);
      }
      assert.equal(index.size, map.size);
    }
  }
});

test.run();
