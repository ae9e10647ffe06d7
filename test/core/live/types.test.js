import assert from 'node:assert/strict';
import { inspect } from 'node:util';
import { PersistentDict, registerType, toPlain } from 'perdure';
import { test } from 'uvu';
import { apart, coded, collector, newPath, turn } from '../../support/index.js';

class Point {
  constructor(x, y) {
    Object.assign(this, { x, y, tags: [] });
  }
  get sum() {
    return this.x + this.y;
  }
  set both(n) {
    this.x = this.y = n;
  }
  move(dx) {
    this.x += dx;
  }
}

class Account {
  #balance;
  #log;
  constructor(balance, log = []) {
    [this.#balance, this.#log] = [balance, log];
  }
  get balance() {
    return this.#balance;
  }
  set balance(balance) {
    this.#balance = balance;
  }
  get log() {
    return this.#log;
  }
  entries() {
    return [...this.#log];
  }
  deposit(amount, note) {
    this.#balance += amount;
    if (note) this.#log.push(note);
    if (this.#balance < 0) throw new RangeError('overdrawn');
    return this;
  }
  pay(other, amount) {
    this.#balance -= amount;
    other.#balance += amount;
  }
  equals(other) {
    return this.#balance === other.#balance;
  }
  sneak() {
    this.#balance++;
  }
}

const POINT = { name: 'Point', class: Point };
const ACCOUNT = {
  name: 'Account',
  class: Account,
  encode: ({ balance, log }) => ({ balance, log }),
  decode: ({ balance, log }) => new Account(balance, log),
  mutators: ['deposit', 'pay'],
};

function setUp(values, types = [POINT, ACCOUNT]) {
  const path = newPath();
  const { warnings, onWarning } = collector();
  const d = new PersistentDict(path, { types, onWarning, initial: Object.entries(values) });
  return {
    d,
    warnings,
    reopen: (options) => new PersistentDict(apart(path), { types, ...options }),
  };
}

test('public fields are tracked one by one, and the prototype comes back', () => {
  const { d, reopen } = setUp({ p: new Point(1, 2) });
  const p = d.get('p');
  p.both = 5;
  p.move(1);
  p.tags.push('t');
  for (const each of [p, reopen().get('p'), toPlain(p)]) {
    assert.ok(each instanceof Point);
    assert.deepEqual(
      [each.x, each.y, each.sum, [...each.tags], Object.keys(each)],
      [6, 5, 11, ['t'], ['x', 'y', 'tags']],
    );
  }
  assert.match(inspect(p), /^Point \{ x: 6/);
});

test('a wrapped value is used like its class, and each mutator is one generation', () => {
  const { d, reopen } = setUp({ a: new Account(1), b: new Account(10) });
  const [a, b] = d.values();
  const { generation } = d.store;
  assert.equal(a.deposit(2, { why: 'gift' }), a);
  a.balance += 4;
  b.pay(a, 3);
  a.deposit(0);
  assert.equal(d.store.generation, generation + 3);
  assert.deepEqual(
    [a.equals(b), a.equals(a), 'deposit' in a, a.constructor],
    [false, true, true, Account],
  );
  for (const dict of [d, reopen(), toPlain(d)]) {
    assert.ok(dict.get('a') instanceof Account);
    assert.deepEqual(
      [dict.get('a').balance, dict.get('b').balance, dict.get('a').log[0].why],
      [10, 7, 'gift'],
    );
  }
  assert.match(inspect(a), /^Account/);
  assert.notDeepEqual(a, b);
  d.set('spread', { ...a });
});

test('a mutator that throws, and a rollback, leave it as it was', () => {
  const { d, reopen } = setUp({ a: new Account(1) });
  const a = d.get('a');
  assert.throws(() => a.deposit(-5, 'note'), RangeError);
  assert.throws(() => a.deposit(1, () => {}), coded('UNSUPPORTED', "default.a['encode()'].log[0]"));
  assert.throws(() => d.transaction(() => (a.deposit(7), assert.fail('no'))), { message: 'no' });
  for (const each of [a, reopen().get('a')])
    assert.deepEqual([each.balance, each.log.length], [1, 0]);
});

test('a mutator starts from the latest state of any process', () => {
  const { d, reopen } = setUp({ a: new Account(0) });
  const [mine, theirs] = [d.get('a'), reopen().get('a')];
  for (const each of [mine, theirs, mine, theirs]) each.deposit(1);
  assert.equal(reopen().get('a').balance, 4);
});

test('state that is handed out is tracked, or refuses when it is out of date', () => {
  const { d, reopen } = setUp({
    a: new Account(0, [{ n: 0 }, new Map([[1, {}]]), Buffer.from('a')]),
  });
  const a = d.get('a');
  const { log } = a;
  log.push('pushed');
  a.deposit(1);
  log[0].n++;
  a.entries()[0].n++;
  for (const each of log) if (each.n) each.n++;
  log[1].get(1).deep = true;
  delete log[3];
  log[2].fill(0);
  a.entries().pop();
  const expected = [{ n: 3 }, new Map([[1, { deep: true }]]), Buffer.from('a'), ,];
  assert.deepEqual(toPlain(reopen().get('a')).log, expected);
  assert.deepEqual(toPlain(log), expected);
  assert.deepEqual(
    [Object.keys(log), inspect(log[0]), log === a.log],
    [['0', '1', '2'], '{ n: 3 }', true],
  );
  for (const act of [
    () => Object.freeze(log),
    () => Object.setPrototypeOf(a, null),
    () => Object.defineProperty(a, 'x', {}),
  ]) {
    assert.throws(act, coded('UNSUPPORTED'));
  }
  reopen().get('a').deposit(1);
  assert.throws(() => log.push('late'), coded('STALE', 'default.a'));
  assert.equal(a.log.length, 4);
});

test("a mutator's argument is copied", () => {
  const { d } = setUp({ a: new Account(0) });
  const note = { n: 1 };
  d.get('a').deposit(1, note);
  note.n = 2;
  assert.equal(d.get('a').log[0].n, 1);
});

test('a property that encode leaves out is refused', () => {
  const { d } = setUp({ a: new Account(0) });
  for (const value of [1, {}]) {
    assert.throws(() => (d.get('a').owner = value), coded('UNSUPPORTED', 'owner', 'encode'));
    assert.equal(d.get('a').owner, undefined);
  }
});

test('an unlisted method that changes the value gets the late-edit warning', async () => {
  const { d, warnings } = setUp({ a: new Account(0) });
  d.get('a').entries();
  d.get('a').deposit(1);
  await turn();
  assert.deepEqual(warnings, []);
  d.get('a').sneak();
  d.get('a').entries();
  await turn();
  assert.match(warnings[0].message, /default\.a .*mutators/);
});

test('an immutable type refuses changes', () => {
  const { d } = setUp({ a: new Account(1) }, [{ ...ACCOUNT, mutators: [] }]);
  assert.throws(() => (d.get('a').balance = 2), coded('UNSUPPORTED', 'immutable'));
  assert.throws(() => d.get('a').log.push(1), coded('UNSUPPORTED', 'immutable'));
  assert.deepEqual([d.get('a').balance, d.get('a').log.length], [1, 0]);
});

test('decode gets the version that the value was stored with', () => {
  const { reopen } = setUp({ a: new Account(5) }, [{ ...ACCOUNT, version: 1 }]);
  const decode = ({ balance }, version) => new Account(version === 1 ? balance * 100 : balance);
  const options = { types: [{ ...ACCOUNT, version: 2, decode }] };
  reopen(options).get('a').deposit(1);
  assert.equal(reopen(options).get('a').balance, 501);
});

test('a process without a type opens, writes and compacts without harming its values', async () => {
  const { reopen } = setUp({ k: { p: new Point(1, 2), a: new Account(3), n: 0 } });
  const ignorant = reopen({ types: [] });
  const k = ignorant.get('k');
  assert.throws(() => k.p, coded('UNKNOWN_TYPE', 'default.k.p', 'Point', 'registerType'));
  assert.throws(() => k.a, coded('UNKNOWN_TYPE', 'default.k.a', 'Account'));
  assert.match(inspect(k), /UNKNOWN_TYPE.*n: 0/s);
  k.n++;
  ignorant.set('copy', k);
  await ignorant.store.compact();
  for (const { p, a, n } of reopen().values()) assert.deepEqual([p.sum, a.balance, n], [3, 3, 1]);
  const swapped = reopen({
    types: [
      { ...POINT, name: 'Account' },
      { ...ACCOUNT, name: 'Point' },
    ],
  });
  assert.throws(() => swapped.get('k').p, coded('UNKNOWN_TYPE', 'without encode'));
  assert.throws(() => swapped.get('k').a, coded('UNKNOWN_TYPE', 'with encode'));
});

test('the keys of an object or array are known without the types of its values', () => {
  const { reopen } = setUp({ k: { p: new Point(1, 2), n: 0, list: [new Account(3)] } });
  const k = reopen({ types: [] }).get('k');
  assert.deepEqual([Object.keys(k), Object.keys(k.list)], [['p', 'n', 'list'], ['0']]);
  assert.ok(Object.hasOwn(k, 'p'));
  assert.throws(() => Object.values(k), coded('UNKNOWN_TYPE', 'default.k.p'));
  assert.throws(Object.getOwnPropertyDescriptor(k, 'p').get, coded('UNKNOWN_TYPE'));
  Object.getOwnPropertyDescriptor(k, 'p').set(1);
  Object.defineProperty(k.list, 0, { value: 2 });
  assert.deepEqual(toPlain(reopen().get('k')), { p: 1, n: 0, list: [2] });
});

test("toPlain copies attachments, and each live value with its own store's types", () => {
  const points = setUp({ p: new Point(1, 2) }, [POINT]).d;
  const accounts = setUp({}, [ACCOUNT]).d;
  const file = accounts.store.attach('text');
  const record = accounts.getOrInsert('r', { file, account: new Account(3, [file]) });
  const copy = toPlain({ point: points.get('p'), ...record, log: record.account.log, fresh: file });
  assert.deepEqual([copy.point.sum, copy.account.balance], [3, 3]);
  for (const each of [
    copy.file,
    copy.fresh,
    copy.log[0],
    toPlain(record.account.log)[0],
    toPlain(file),
  ])
    assert.equal(each.load(), 'text');
  copy.account.deposit(1);
  assert.equal(record.account.balance, 3);
});

test('registerType serves every store, and the option types only its own', () => {
  class Global extends Error {}
  registerType({ name: 'Global', class: Global });
  const d = new PersistentDict(newPath());
  assert.ok(d.getOrInsert('g', new Global('m')) instanceof Global);
  assert.throws(() => d.set('p', new Point(1, 2)), coded('UNSUPPORTED', 'Point'));
  assert.throws(() => registerType({ name: 'Global', class: Point }), coded('EXISTS'));
  assert.throws(() => registerType({ name: 'Other', class: Global }), coded('EXISTS'));
});

test('a mutator that awaits is refused, since its later changes would be lost', async () => {
  class Slow extends Account {
    async deposit(amount) {
      super.deposit(amount);
      await null;
      super.deposit(amount);
    }
  }
  const decode = ({ balance }) => new Slow(balance);
  const type = { ...ACCOUNT, class: Slow, encode: ({ balance }) => ({ balance }), decode };
  const slow = new PersistentDict(newPath(), { types: [type] }).getOrInsert('k', new Slow(5));
  assert.throws(() => slow.deposit(1), coded('ASYNC_TRANSACTION', 'default.k', 'synchronous'));
  await turn();
  assert.equal(slow.balance, 5);
});

test('a decode that returns no instance is named', () => {
  const d = new PersistentDict(newPath(), { types: [{ ...ACCOUNT, decode() {} }] });
  d.set('k', new Account(1));
  assert.throws(() => d.get('k'), coded('INVALID', 'default.k', 'decode', 'undefined'));
});

test('a definition that would lose state is refused', () => {
  for (const [definition, part] of [
    [{ name: 'A', class: Account }, '#private'],
    [{ name: 'A', class: class extends Map {} }, 'inside Map'],
    [{ name: 'A', class: DOMException }, 'inside DOMException'],
    [{ ...ACCOUNT, mutators: undefined }, 'mutators'],
    [{ ...ACCOUNT, mutators: [1] }, 'mutators[0]'],
    [{ ...ACCOUNT, decode: undefined }, 'decode'],
    [{ ...POINT, name: '$Date' }, '$'],
    [{ ...POINT, version: -1 }, 'version'],
    [{ name: 'A', class: Date }, 'without registration'],
    [{ name: 'A', class: new Point() }, 'class'],
    [undefined, 'name'],
  ]) {
    assert.throws(() => registerType(definition), coded('INVALID', part));
  }
});

test.run();
