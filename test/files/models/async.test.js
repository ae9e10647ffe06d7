import assert from 'node:assert/strict';
import { defineAsyncModel, defineModel, fileOf } from 'perdure/models';
import { test } from 'uvu';
import { coded, turn } from '../../support/index.js';
import { Item } from './support.js';

const KEY = { name: 'widget' };
const WIDGET = 'items/widget.yml';

/** Texts that take a turn of the event loop to reach. Each `connect` stands for another process. */
function bucket(pattern = 'items/{name}.yml') {
  const texts = new Map();
  const reads = [];
  const storageWith = (more) => ({
    read: async (path) => (reads.push(path), await turn(), texts.get(path)),
    write: async (path, text) => (await turn(), void texts.set(path, text)),
    remove: async (path) => (await turn(), texts.delete(path)),
    async *list(prefix) {
      yield* [...texts.keys()].filter((path) => path.startsWith(prefix));
    },
    ...more,
  });
  const connect = (more) => defineAsyncModel(Item, pattern, { storage: storageWith(more) });
  return { texts, reads, storageWith, connect, items: connect() };
}

test('a change is checked at once, and saved on top of what the storage holds', async () => {
  const { items, texts } = bucket();
  const widget = await items.create({ ...KEY, unitPrice: 3 });
  widget.quantity = 5;
  assert.throws(() => (widget.quantity = 'many'), coded('INVALID', 'quantity'));
  assert.equal(texts.get(WIDGET), 'unitPrice: 3\nquantity: 0\n');
  texts.set(WIDGET, 'unitPrice: 2 # on sale\nquantity: 0\nsupplier: x\n');
  assert.equal(await items.save(widget), widget);
  assert.equal(texts.get(WIDGET), 'unitPrice: 2 # on sale\nquantity: 5\nsupplier: x\n');
  widget.quantity = 6;
  assert.equal((await items.load(widget)).total(), 10);
  assert.equal(fileOf(widget).path, WIDGET);
  assert.throws(() => fileOf(widget).save(), coded('INVALID', 'save(object)'));
});

test('the queries', async () => {
  const { items, texts, reads } = bucket();
  assert.deepEqual([await items.get(KEY), await items.delete(KEY)], [undefined, false]);
  await items.getOrCreate({ ...KEY, quantity: 1 });
  assert.equal((await items.getOrCreate({ ...KEY, quantity: 2 })).quantity, 1);
  await assert.rejects(items.create(KEY), coded('EXISTS', WIDGET));
  assert.equal((await items.save(KEY)).quantity, 0);
  for (let i = 10; i < 50; i++) texts.set(`items/${i}.yml`, `quantity: ${i % 20 ? i : 'x'}`);
  texts.set('items/notes.txt', '');
  await assert.rejects(items.list(), coded('INVALID', '20.yml'));
  const errors = [];
  reads.length = 0;
  const listed = await items.list({}, { onInvalid: (error) => errors.push(error) });
  assert.deepEqual([listed.length, errors.length, reads.length], [39, 2, 41]);
  assert.deepEqual([await items.delete(KEY), await items.destroy()], [true, 40]);
  assert.deepEqual([...texts.keys()], ['items/notes.txt']);
});

test('arguments are copied at the call, and an id is generated once', async () => {
  const { items, texts } = bucket('{id}.json');
  const fields = { quantity: 1 };
  const creating = items.create(fields);
  fields.quantity = 2;
  const { id, quantity } = await creating;
  assert.deepEqual([quantity, [...texts.keys()]], [1, [`${id}.json`]]);
});

test('a new key moves the text, never onto another', async () => {
  const { connect, texts } = bucket();
  const moves = [];
  const move = async (from, to, text) => (moves.push(to), texts.set(to, text).delete(from));
  for (const items of [connect(), connect({ move })]) {
    texts.clear();
    const widget = await items.create(KEY);
    await items.create({ name: 'taken' });
    widget.name = 'taken';
    await assert.rejects(items.save(widget), coded('EXISTS', 'taken.yml'));
    await items.update(KEY, (it) =>
      Object.assign(it, { name: 'gadget', quantity: it.quantity + 1 }),
    );
    assert.deepEqual([...texts.keys()], ['items/taken.yml', 'items/gadget.yml']);
    assert.match(texts.get('items/gadget.yml'), /quantity: 1/);
  }
  assert.deepEqual(moves, ['items/gadget.yml']);
});

test('after a write that fails, the changes can be saved again', async () => {
  const { connect, texts } = bucket();
  let during;
  const items = connect({ write: async (path, text) => (during?.(), void texts.set(path, text)) });
  const widget = await items.create(KEY);
  widget.quantity = 2;
  for (const change of [() => {}, () => (widget.unitPrice = 3)]) {
    during = () => (change(), assert.fail(new RangeError('offline')));
    await assert.rejects(items.save(widget), RangeError);
  }
  during = undefined;
  await items.save(widget);
  assert.equal(texts.get(WIDGET), 'unitPrice: 3\nquantity: 2\n');
});

test('updates lose no count: in one thread, under a lock, or with conditional writes', async () => {
  const { items, connect, texts } = bucket();
  let last = Promise.resolve();
  const exclusively = (step) => (last = last.then(step));
  const write = async (path, text, old) => texts.get(path) === old && texts.set(path, text);
  for (const pair of [
    [items, items],
    [connect({ exclusively }), connect({ exclusively })],
    [connect({ write }), connect({ write })],
  ]) {
    await items.save(KEY);
    const count = (model) => model.update(KEY, (it) => it.quantity++);
    await Promise.all([...pair, ...pair, ...pair].map(count));
    assert.equal((await items.get(KEY)).quantity, 6);
  }
  const refusing = connect({ write: () => false });
  await assert.rejects(refusing.save(KEY), coded('STALE', WIDGET));
});

test('what cannot work is refused', async () => {
  const { items, connect, storageWith } = bucket();
  const storage = storageWith();
  assert.throws(() => defineAsyncModel(Item, 'a.yml'), coded('INVALID', 'storage'));
  assert.throws(() => defineAsyncModel(Item, 'a.yml', { storage: {} }), coded('INVALID', 'read'));
  const blocking = defineModel(Item, 'a.yml', { storage });
  assert.throws(() => blocking.get(), coded('INVALID', 'defineAsyncModel'));
  await assert.rejects(items.load(new Item()), coded('INVALID', 'this model gave'));
  await assert.rejects(bucket('a.msgpack').items.create(), coded('UNSUPPORTED', 'only texts'));
  await assert.rejects(items.destroy(KEY), coded('INVALID', 'no key'));
  await assert.rejects(
    items.update(KEY, async () => {}),
    coded('ASYNC_TRANSACTION'),
  );
  await assert.rejects(connect({ read: async () => 1 }).get(KEY), coded('INVALID', 'string'));
});

test('a retried save keeps the writes of others, even if its object has changed meanwhile', async () => {
  const { connect, texts } = bucket();
  let during;
  const write = async (path, text, old) => (
    during?.(),
    texts.get(path) === old && texts.set(path, text)
  );
  const items = connect({ write });
  const widget = await items.create(KEY);
  widget.quantity = 1;
  texts.set(WIDGET, 'unitPrice: 5\nquantity: 0\n');
  during = () => {
    during = undefined;
    widget.quantity = 2;
    texts.set(WIDGET, 'unitPrice: 6\nquantity: 0\n');
  };
  await items.save(widget);
  assert.equal(texts.get(WIDGET), 'unitPrice: 6\nquantity: 2\n');
});

test.run();
