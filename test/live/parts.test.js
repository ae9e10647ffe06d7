// The parts that a wrapped value hands out, beside rollbacks, other processes and their originals.
import assert from 'node:assert/strict';
import { inspect } from 'node:util';
import { PersistentDict, toPlain } from 'perdure';
import { test } from 'uvu';
import { apart, coded, newPath, turn } from '../support/index.js';

class Line {
  constructor(fields) {
    Object.assign(this, fields);
  }
}

class Cart {
  #lines;
  #byName;
  constructor(lines = [], byName = []) {
    [this.#lines, this.#byName] = [lines, new Map(byName)];
  }
  get lines() {
    return this.#lines;
  }
  get byName() {
    return this.#byName;
  }
  get totals() {
    return { count: this.#lines.length };
  }
  add(line) {
    this.#lines.push(line);
    return line;
  }
  sneak() {
    this.#lines[0].n = 5;
  }
}

const cart = (encodeLines, decodeLines) => ({
  name: 'Cart',
  class: Cart,
  encode: ({ lines, byName }) => [encodeLines(lines), structuredClone([...byName])],
  decode: ([lines, byName]) => new Cart(decodeLines(lines), byName),
  mutators: ['add'],
});
const same = (lines) => lines;
const copied = (lines) => lines.map((line) => ({ ...line }));
const TYPES = {
  'shares its lines': cart(same, same),
  'copies its lines': cart(copied, same),
  'has lines of a class': cart(copied, (lines) => lines.map((line) => new Line(line))),
};

const numbers = (cart) => cart.lines.map(({ n }) => n);

function rollBack(dict, change) {
  const fail = () => {
    change();
    throw new Error('roll back');
  };
  assert.throws(() => dict.transaction(fail), { message: 'roll back' });
}

for (const [kind, type] of Object.entries(TYPES)) {
  const setUp = (lines = [{ n: 1 }, { n: 2 }], byName = []) => {
    const path = newPath();
    const options = {
      types: [type],
      initial: [['cart', new Cart(lines, byName)]],
      lateEdits: 'off',
    };
    const open = () => new PersistentDict(apart(path), options);
    const dict = open();
    return { dict, cart: dict.get('cart'), reopen: () => open().get('cart') };
  };

  const stores = {
    push: (cart, line) => cart.lines.push(line),
    assignment: (cart, line) => (cart.lines[0] = line),
    splice: (cart, line) => cart.lines.splice(0, 0, line),
    'a mutator': (cart, line) => cart.add(line),
  };
  for (const [way, store] of Object.entries(stores)) {
    test(`an object that is stored by ${way} is copied, in a cart that ${kind}`, () => {
      const { cart, reopen } = setUp([]);
      const line = { n: 1 };
      store(cart, line);
      line.n = 5;
      assert.deepEqual([numbers(cart), numbers(reopen())], [[1], [1]]);
      cart.lines[0].n = 5;
      assert.deepEqual([numbers(cart), numbers(reopen())], [[5], [5]]);
    });
  }

  test(`an object that is stored twice becomes two, in a cart that ${kind}`, () => {
    const { cart, reopen } = setUp([]);
    const line = { n: 1 };
    cart.add(line);
    cart.add(line).n = 2;
    for (const each of [cart, reopen()]) assert.deepEqual(numbers(each), [1, 2]);
  });

  test(`a write of what a late edit has put there is saved, in a cart that ${kind}`, () => {
    const { cart, reopen } = setUp();
    cart.sneak();
    cart.lines[0].n = 5;
    assert.deepEqual(numbers(reopen()), [5, 2]);
  });

  test(`held parts stay live through this thread's changes, in a cart that ${kind}`, () => {
    const { cart, reopen } = setUp();
    const { lines } = cart;
    const [first, second] = lines;
    lines.push({ n: 3 });
    cart.add({ n: 4 });
    [lines[0], lines[1]] = [lines[1], lines[0]];
    first.n = 10;
    second.n = 20;
    lines.push(lines[0]);
    second.n++;
    for (const each of [cart, reopen()]) assert.deepEqual(numbers(each), [21, 10, 3, 4, 20]);
    assert.deepEqual([cart.lines === lines, lines[1] === first], [true, true]);
  });

  test(`a loop may store objects in the parts that it visits, in a cart that ${kind}`, () => {
    const { cart, reopen } = setUp(undefined, Object.entries({ a: {}, b: {}, c: {} }));
    for (const value of cart.byName.values()) value.tags = ['seen'];
    const seen = [...reopen().byName.values()].map(({ tags }) => tags[0]);
    assert.deepEqual(seen, ['seen', 'seen', 'seen']);
  });

  test(`a part never shows a change that was rolled back, in a cart that ${kind}`, () => {
    const { dict, cart } = setUp();
    const { lines } = cart;
    const [first, second] = lines;
    rollBack(dict, () => (first.n = 9));
    for (const read of [() => first.n, () => ({ ...first }), () => toPlain(first)]) {
      assert.throws(read, coded('STALE', 'default.cart', 'Read the part again'));
    }
    assert.match(inspect(first), /STALE/);
    assert.deepEqual([second.n, lines[0].n, numbers(cart)], [2, 1, [1, 2]]);
  });

  test(`a part never shows what another process has changed, in a cart that ${kind}`, async () => {
    const { cart, reopen } = setUp();
    const { lines, totals } = cart;
    const [first, second] = lines;
    reopen().lines[0].n = 9;
    reopen().lines.unshift({ n: 0 });
    await turn();
    assert.throws(() => first.n, coded('STALE'));
    assert.deepEqual([second.n, lines.length, lines[1].n, totals.count], [2, 3, 9, 2]);
    for (const write of [() => (second.n = 7), () => lines.pop(), () => (lines[0].n = 7)]) {
      assert.throws(write, coded('STALE'));
    }
    for (const each of [cart, reopen()]) assert.deepEqual(numbers(each), [0, 9, 2]);
    assert.equal(lines.length, 3);
  });

  test(`a part that was taken out stays readable, in a cart that ${kind}`, async () => {
    const { cart, reopen } = setUp();
    const first = cart.lines[0];
    first.n++;
    cart.lines.shift();
    reopen().add({ n: 3 });
    await turn();
    assert.equal(first.n, 2);
  });
}

test('a part that only a method can reach is stale after its change is rolled back', () => {
  class Safe {
    #box;
    constructor(box) {
      this.#box = box;
    }
    open() {
      return this.#box;
    }
  }
  const encode = (safe) => safe.open().n;
  const type = {
    name: 'Safe',
    class: Safe,
    encode,
    decode: (n) => new Safe({ n }),
    mutators: ['x'],
  };
  const dict = new PersistentDict(newPath(), { types: [type] });
  const box = dict.getOrInsert('safe', new Safe({ n: 1 })).open();
  rollBack(dict, () => (box.n = 2));
  assert.throws(() => box.n, coded('STALE'));
  assert.equal(dict.get('safe').open().n, 1);
});

test("a URL's searchParams show another process's change", async () => {
  const path = newPath();
  const initial = [['url', new URL('https://example.com/?a=1')]];
  const [mine, theirs] = [1, 2].map(() => new PersistentDict(apart(path), { initial }).get('url'));
  const { searchParams } = mine;
  theirs.searchParams.set('a', '2');
  await turn();
  assert.equal(searchParams.get('a'), '2');
});

test.run();
