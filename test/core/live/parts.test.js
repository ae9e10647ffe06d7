// The parts that a wrapped value hands out, beside rollbacks, other processes and their originals.
import assert from 'node:assert/strict';
import { inspect } from 'node:util';
import { PersistentDict, toPlain } from 'perdure';
import { test } from 'uvu';
import { apart, coded, collector, newPath, rollBack, turn } from '../../support/index.js';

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
    if (!line) throw new TypeError('no line');
    this.#lines.push(line);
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
    cart.lines.push(line, line);
    cart.lines[1].n = 2;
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
    lines.push({ n: 4 });
    [lines[0], lines[1]] = [lines[1], lines[0]];
    first.n = 10;
    second.n = 20;
    second.n++;
    for (const each of [cart, reopen()]) assert.deepEqual(numbers(each), [21, 10, 3, 4]);
    assert.deepEqual([cart.lines === lines, lines[1] === first], [true, true]);
  });

  test(`a loop may store objects in the parts that it visits, in a cart that ${kind}`, () => {
    const { cart, reopen } = setUp(undefined, Object.entries({ a: {}, b: {}, c: {} }));
    for (const value of cart.byName.values()) value.tags = ['seen'];
    const seen = [...reopen().byName.values()].map(({ tags }) => tags[0]);
    assert.deepEqual(seen, ['seen', 'seen', 'seen']);
  });

  test(`a loop over a Map sees its own changes, in a cart that ${kind}`, () => {
    const { cart, reopen } = setUp(
      [],
      [
        [1, {}],
        [9, {}],
      ],
    );
    const { byName } = cart;
    for (const [key] of byName) if (key < 4) byName.set(key + 1, { n: 0 }).delete(9);
    byName.forEach((_, key) => byName.set(key, { n: key }));
    assert.deepEqual(toPlain(reopen().byName), new Map([1, 2, 3, 4].map((n) => [n, { n }])));
  });

  test(`a part is not taken for an equal one, in a cart that ${kind}`, () => {
    const { dict, cart } = setUp();
    const first = cart.lines[0];
    rollBack(dict, () => (first.n = 2));
    assert.throws(() => first.n, coded('STALE'));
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

test('a part that another value stores is copied', () => {
  const dict = new PersistentDict(newPath(), { types: [TYPES['shares its lines']] });
  const [first, second] = [[{ n: 1 }], []].map((lines, key) =>
    dict.getOrInsert(key, new Cart(lines)),
  );
  second.lines.push(first.lines[0]);
  first.lines[0].n = 5;
  assert.deepEqual([numbers(first), numbers(second)], [[5], [1]]);
});

/** Hands out its items only through a method, and encodes copies of them. */
class Safe {
  #items;
  constructor(items) {
    this.#items = items;
  }
  open(index) {
    return this.#items[index];
  }
  list() {
    return structuredClone(this.#items);
  }
}
const SAFE = { name: 'Safe', class: Safe, encode: (safe) => safe.list(), mutators: ['none'] };

test('a part that only a method can reach is stale once it has changed, and a result is not', async () => {
  const [path, types] = [newPath(), [{ ...SAFE, decode: (items) => new Safe(items) }]];
  const initial = [['safe', new Safe([{ n: 1 }, { n: 2 }, { n: 3 }])]];
  const [dict, theirs] = [1, 2].map(() => new PersistentDict(apart(path), { types, initial }));
  const safe = dict.get('safe');
  const [undone, changed, kept, list] = [safe.open(0), safe.open(1), safe.open(2), safe.list()];
  rollBack(dict, () => (undone.n = 9));
  assert.throws(() => undone.n, coded('STALE'));
  assert.equal(changed.n, 2);
  theirs.get('safe').open(1).n = 8;
  await turn();
  assert.throws(() => changed.n, coded('STALE'));
  assert.deepEqual([kept.n, list[1].n, safe.open(0).n], [3, 2, 1]);
});

test('a part with private fields stays readable after a call that has changed nothing', () => {
  class Secret {
    #n;
    constructor(n) {
      this.#n = n;
    }
    get n() {
      return this.#n;
    }
  }
  const type = cart(
    (lines) => lines.map(({ n }) => n),
    (numbers) => numbers.map((n) => new Secret(n)),
  );
  const dict = new PersistentDict(newPath(), { types: [type] });
  const stored = dict.getOrInsert('cart', new Cart([new Secret(1)]));
  const [line] = stored.lines;
  assert.throws(() => stored.add(null), TypeError);
  assert.equal(line.n, 1);
});

test('a change to an original that could not be copied is a late edit, until it is written', async () => {
  const { codes, onWarning } = collector();
  const [path, types] = [newPath(), [TYPES['has lines of a class']]];
  const stored = new PersistentDict(path, { types, onWarning }).getOrInsert('cart', new Cart());
  const line = new Line({ n: 1 });
  stored.lines.push(line);
  line.n = 5;
  await turn();
  assert.deepEqual(codes(), ['LATE_EDIT']);
  stored.lines[0].n = 5;
  assert.deepEqual(numbers(new PersistentDict(apart(path), { types }).get('cart')), [5]);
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
