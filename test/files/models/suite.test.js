// One suite for every place where a model can be kept.
import assert from 'node:assert/strict';
import { normalize } from 'node:path';
import { registerType, toPlain } from 'perdure';
import { defineModel, fileOf, optionalDate } from 'perdure/models';
import { test } from 'uvu';
import * as v from 'valibot';
import { z } from 'zod';
import { coded, turn } from '../../support/index.js';
import { files, Item, listen, ownStorage, store } from './support.js';

class Money {
  #cents;
  constructor(cents) {
    this.#cents = cents;
  }
  get cents() {
    return this.#cents;
  }
}
class Size {
  width = 1;
  height = 1;
  area() {
    return this.width * this.height;
  }
}
class Tag {
  label = '';
}
registerType({ name: 'Tag', class: Tag });

const SCHEMAS = {
  zod: z.object({
    id: z.number(),
    title: z.string().trim().min(1),
    due: z.date().optional(),
    steps: z.array(z.object({ text: z.string() })).default([]),
    cents: z
      .number()
      .transform((euros) => euros * 100)
      .optional(),
  }),
  valibot: v.object({
    id: v.number(),
    title: v.pipe(v.string(), v.trim(), v.minLength(1)),
    due: v.optional(v.date()),
    steps: v.optional(v.array(v.object({ text: v.string() })), []),
    cents: v.optional(
      v.pipe(
        v.number(),
        v.transform((euros) => euros * 100),
      ),
    ),
  }),
};
const WIDGET = 'inventory/widget.yml';
const KEY = { name: 'widget' };
const DAY = new Date('2024-06-10');

for (const makePlace of [files, store, ownStorage]) {
  /** Only the paths of files have the platform's separator. */
  const shown = makePlace === files ? normalize : (path) => path;
  const check = (title, run) =>
    test(`${makePlace.name}: ${title}`, () => {
      const place = makePlace();
      const define = (options, source = Item, pattern = 'inventory/{name}.yml') =>
        defineModel(source, pattern, { ...place.options, ...options });
      return run({ ...place, define });
    });

  check('keys that a schema hides stay with their elements, and go to no other', (place) => {
    const Team = z.object({ users: z.array(z.object({ name: z.string() })) });
    const teams = place.define({}, Team, 'teams/a.json');
    const held = () =>
      place.peek('teams/a.json').users.map(({ name, role }) => [name, role].join());
    place.put('teams/a.json', { users: [...'abc'].map((name, role) => ({ name, role })) });
    const { users } = teams.get();
    users[0].name = 'z';
    assert.deepEqual(held(), ['z,0', 'b,1', 'c,2']);
    teams.update({}, () => {
      users.sort((a, b) => a.name.localeCompare(b.name)).reverse();
      users.splice(1, 1, { name: 'new' }, { name: 'newer' });
      for (const user of users) user.name += '!';
    });
    assert.deepEqual(held(), ['z!,0', 'new!,', 'newer!,', 'b!,1']);
    users[0] = { name: 'other' };
    assert.deepEqual(held(), ['other,', 'new!,', 'newer!,', 'b!,1']);
  });

  check('inside an update, a change through another object is refused', ({ define, peek }) => {
    const items = define();
    const twin = define().create(KEY);
    const change = (item) => (twin.unitPrice++, item.quantity++);
    assert.throws(
      () => items.update(KEY, change),
      coded('INVALID', shown(WIDGET), 'another object'),
    );
    assert.deepEqual(peek(WIDGET), { unitPrice: 0, quantity: 0 });
  });

  check('changes go both ways, and undo no other edit', async ({ define, peek, put }) => {
    const items = define();
    const widget = items.create({ ...KEY, unitPrice: 3 });
    widget.quantity += 100;
    assert.ok(widget instanceof Item);
    assert.equal(widget.total(), 300);
    assert.deepEqual(peek(WIDGET), { unitPrice: 3, quantity: 100 });
    put(WIDGET, { unitPrice: 2.5, quantity: 100, supplier: 'x' });
    widget.quantity = 7;
    assert.deepEqual(peek(WIDGET), { unitPrice: 2.5, quantity: 7, supplier: 'x' });
    put(WIDGET, { unitPrice: '4' });
    await turn();
    assert.deepEqual({ ...widget }, { ...KEY, unitPrice: 4, quantity: 0 });
    assert.equal(items.get(KEY), widget);
  });

  check('what does not fit is refused, and changes nothing', async ({ define, peek, put }) => {
    const widget = define().create(KEY);
    assert.throws(() => (widget.quantity = 'many'), coded('INVALID', shown(WIDGET), 'quantity'));
    assert.throws(() => (widget.quantity = null), coded('INVALID', 'quantity'));
    assert.throws(() => (widget.colour = 'red'), coded('INVALID', 'colour'));
    assert.throws(() => (widget.name = ''), coded('INVALID', 'name'));
    assert.deepEqual(toPlain(widget), { ...KEY, unitPrice: 0, quantity: 0 });
    put(WIDGET, { quantity: '1,5' });
    assert.throws(() => (widget.unitPrice = 1), coded('INVALID', shown(WIDGET), 'quantity', '1,5'));
    assert.throws(() => define().list(), coded('INVALID', shown(WIDGET), 'quantity'));
    assert.deepEqual(peek(WIDGET), { quantity: '1,5' });
  });

  check('the queries', ({ define }) => {
    const items = define();
    assert.deepEqual([items.get(KEY), items.list(), items.delete(KEY)], [undefined, [], false]);
    const widget = items.getOrCreate({ ...KEY, quantity: 1 });
    assert.equal(items.getOrCreate({ ...KEY, quantity: 2 }).quantity, 1);
    assert.throws(() => items.create(KEY), coded('EXISTS', shown(WIDGET)));
    assert.throws(() => items.get('widget'), coded('INVALID', 'object of fields'));
    for (const name of ['b', 'a']) items.create({ name, quantity: 2 });
    const names = (partial) => items.list(partial).map(({ name }) => name);
    assert.deepEqual(names(), ['a', 'b', 'widget']);
    assert.deepEqual([names({ quantity: 2 }), names(KEY)], [['a', 'b'], ['widget']]);
    assert.equal(items.delete(KEY), true);
    assert.throws(() => widget.quantity++, coded('STALE', shown(WIDGET)));
    assert.equal(items.destroy(), 2);
    assert.deepEqual(names(), []);
  });

  check('save creates or replaces', ({ define, peek, put }) => {
    const items = define();
    const widget = items.save({ ...KEY, quantity: 1 });
    put(WIDGET, { quantity: 1, unitPrice: '2', supplier: 'x' });
    assert.equal(items.save({ ...KEY, unitPrice: 2 }), widget);
    assert.deepEqual(peek(WIDGET), { quantity: 0, unitPrice: '2', supplier: 'x' });
    assert.equal(widget.quantity, 0);
    assert.throws(() => items.save({ ...KEY, quantity: 'x' }), coded('INVALID', 'quantity'));
    assert.throws(() => items.update(KEY, () => items.save(KEY)), coded('INVALID', 'own update'));
    assert.throws(() => define({ frozen: true }).save(KEY), coded('READ_ONLY'));
    define({ defaults: false }).save(Object.assign(new Item(), KEY, { quantity: 3 }));
    assert.deepEqual(peek(WIDGET), { quantity: 3, supplier: 'x' });
    const manual = define({ manual: true });
    const held = Object.assign(manual.get(KEY), { quantity: 4 });
    assert.equal(manual.save(held), held);
    assert.equal(peek(WIDGET).quantity, 4);
    put(WIDGET, { quantity: 'x' });
    assert.throws(() => items.save(KEY), coded('INVALID', shown(WIDGET)));
    assert.deepEqual(peek(WIDGET), { quantity: 'x' });
  });

  check("save takes a schema's input, also where that equals the old output", (place) => {
    const tasks = place.define({}, SCHEMAS.zod, 'tasks/{id}.yml');
    place.put('tasks/7.yml', { title: 'a', cents: 2, due: '2024-06-10', by: 'me' });
    assert.equal(tasks.save({ id: 7, title: 'a', cents: 200 }).cents, 20_000);
    assert.deepEqual(place.peek('tasks/7.yml'), { title: 'a', cents: 200, by: 'me' });
  });

  check('save replaces a list of other things, whatever keys the old ones had', (place) => {
    const Team = z.object({ users: z.array(z.object({ name: z.string() })) });
    place.put('teams/a.json', { users: [{ name: 'a', role: 1 }], by: 'me' });
    place.define({}, Team, 'teams/a.json').save({ users: [{ name: 'b' }] });
    assert.deepEqual(place.peek('teams/a.json'), { users: [{ name: 'b' }], by: 'me' });
  });

  check('list skips and reports the files that do not fit, if asked', async ({ define, put }) => {
    const items = define();
    for (const name of 'abc') items.create({ name });
    put('inventory/a.yml', { quantity: 'x' });
    put('inventory/d.yml', [1]);
    await turn();
    const errors = [];
    const listed = items.list({ quantity: 0 }, { onInvalid: (error) => errors.push(error) });
    assert.deepEqual([listed.map(({ name }) => name), errors.length], [['b', 'c'], 2]);
    coded('INVALID', 'a.yml', 'quantity')(errors[0]);
    coded('INVALID', 'd.yml')(errors[1]);
    assert.throws(() => items.list({}, { onInvalid: true }), coded('INVALID', 'a function'));
  });

  check('an object shows what a converter that rounds has written', async (place) => {
    const round = (number) => Math.round(number * 100) / 100;
    const converters = {
      unitPrice: { encode: round, decode: Number },
      parts: { encode: (list) => list.map(round), decode: (list) => list },
      due: { encode: (date) => date.toJSON().slice(0, 10), decode: (day) => new Date(day) },
      quantity: { encode: (number) => number * 2, decode: Number },
    };
    const items = place.define({ converters, infer: true });
    const widget = items.create({ ...KEY, unitPrice: 1.2345, parts: [], due: new Date(+DAY + 5) });
    widget.parts.push(2.3456);
    assert.deepEqual([widget.unitPrice, widget.parts[0], +widget.due], [1.23, 2.35, +DAY]);
    widget.unitPrice = 1.2301;
    assert.equal(widget.unitPrice, 1.23);
    assert.throws(() => widget.quantity++, coded('INVALID', 'quantity', 'decode'));
    place.put(WIDGET, { unitPrice: 1.2345 });
    widget.parts = [1];
    assert.deepEqual([widget.unitPrice, place.peek(WIDGET).unitPrice], [1.2345, 1.2345]);
    widget.unitPrice = 1.23;
    assert.deepEqual([widget.unitPrice, place.peek(WIDGET).unitPrice], [1.23, 1.23]);
  });

  check('an optional date is written plainly', ({ define, peek, put }) => {
    class Task {
      name = '';
      note;
      due = optionalDate();
      review = { by: 'me', at: optionalDate() };
    }
    const read = (data) => (put(WIDGET, data), define({}, Task).update(KEY, () => {}));
    const task = define({}, Task).create(KEY);
    assert.deepEqual([task.due, task.review.at, new Task().due], [undefined, undefined, undefined]);
    assert.deepEqual(peek(WIDGET), { review: { by: 'me' } });
    task.due = task.review.at = DAY;
    const text = DAY.toISOString();
    assert.deepEqual(peek(WIDGET), { due: text, review: { by: 'me', at: text } });
    task.due = undefined;
    assert.equal(peek(WIDGET).due, undefined);
    assert.throws(() => (task.due = 'soon'), coded('INVALID', 'due', 'a date'));
    for (const due of [text, '2024-06-10', { $type: 'Date', value: text }]) {
      const again = read({ due, note: text, review: { at: due } });
      assert.deepEqual(toPlain(again.review), { by: 'me', at: DAY });
      assert.deepEqual([toPlain(again.due), again.note], [DAY, text]);
    }
    for (const due of [null, '']) assert.equal(read({ due, review: {} }).due, undefined);
  });

  check('update is all or nothing', ({ define, peek }) => {
    const items = define();
    assert.throws(() => items.update(KEY, () => {}), coded('NOT_FOUND', shown(WIDGET)));
    const widget = items.create(KEY);
    items.update(KEY, (it) => Object.assign(it, { quantity: 1, unitPrice: 2 }));
    const failing = (it) => Object.assign(it, { quantity: 5, unitPrice: 'x' });
    assert.throws(() => items.update(KEY, failing), coded('INVALID'));
    assert.throws(() => items.update(KEY, async () => {}), coded('ASYNC_TRANSACTION'));
    assert.throws(() => items.update(KEY, (it) => ({ ...it })), coded('INVALID', 'new one'));
    assert.equal(widget.total(), 2);
    assert.deepEqual(peek(WIDGET), { unitPrice: 2, quantity: 1 });
  });

  check('a field of the pattern moves the file, never onto another', ({ define, peek }) => {
    const items = define();
    const widget = items.create({ ...KEY, quantity: 1 });
    items.create({ name: 'taken' });
    assert.throws(() => (widget.name = 'taken'), coded('EXISTS', 'taken.yml'));
    widget.name = 'gadget';
    items.update({ name: 'gadget' }, (it) => Object.assign(it, { name: 'last', quantity: 2 }));
    assert.deepEqual(
      items.list().map(({ name, quantity }) => name + quantity),
      ['last2', 'taken0'],
    );
    assert.equal(peek(WIDGET), undefined);
    assert.ok(fileOf(widget).path.endsWith(shown('inventory/last.yml')));
  });

  check('any name stays in its folder, and apart from the others', ({ define }) => {
    const names = ['a/b', '..', '../x', 'CON', 'A', 'a', '.hidden', '100%25', 'x\ny'];
    for (const [quantity, name] of names.entries()) define().create({ name, quantity });
    const items = define();
    assert.deepEqual(
      names.map((name) => items.get({ name }).quantity),
      [...names.keys()],
    );
    assert.deepEqual(
      items
        .list()
        .map(({ name }) => name)
        .sort(),
      names.toSorted(),
    );
  });

  check('children lie under their parent, with generated ids', ({ define, put }) => {
    class Book {
      title = '';
    }
    const books = define({}, Book, 'authors/{authorId}/books/{id}.json');
    const book = books.create({ authorId: 'ada', title: 'Notes' });
    books.create({ authorId: 'bo', id: 'own' });
    assert.match(book.id, /^[0-9a-f-]{36}$/);
    book.authorId = 'cy';
    assert.deepEqual(
      books.list().map(({ authorId }) => authorId),
      ['bo', 'cy'],
    );
    assert.deepEqual(books.list({ authorId: undefined }), []);
    put('authors/bo/books/broken.json', { title: [] });
    assert.deepEqual(books.list({ authorId: 'cy' }), [book]);
    const id = { field: 'name', generate: () => 'widget' };
    assert.equal(define({ id }).create().name, 'widget');
  });

  check('nested values, dates, types and converters come back', async ({ define, peek }) => {
    class Rich {
      name = 'widget';
      size = new Size();
      parts = [];
      made = new Date(0);
      due;
      labels = new Set();
      stock = new Map();
      serial = 0n;
      link = new URL('https://example.com/');
      price = new Money(0);
    }
    const price = { encode: ({ cents }) => cents / 100, decode: (it) => new Money(it * 100) };
    const open = () => define({ converters: { price } }, Rich);
    const rich = open().create({ due: DAY, serial: 2n ** 70n, price: new Money(250) });
    rich.size.width = 3;
    rich.parts.push({ n: [1] }, Object.assign(new Tag(), { label: 'x' }));
    rich.parts[0].n.push(2);
    rich.made.setUTCFullYear(2000);
    rich.labels.add('a');
    rich.stock.set('north', 2);
    rich.link.pathname = '/a';
    assert.deepEqual(peek(WIDGET), {
      size: { width: 3, height: 1 },
      parts: [{ n: [1, 2] }, { $type: 'Tag', label: 'x' }],
      made: '2000-01-01T00:00:00.000Z',
      due: { $type: 'Date', value: DAY.toISOString() },
      labels: ['a'],
      stock: { north: 2 },
      serial: String(2n ** 70n),
      link: 'https://example.com/a',
      price: 2.5,
    });
    const again = open().get(KEY);
    assert.deepEqual(toPlain(again), toPlain(rich));
    assert.deepEqual([again.size.area(), again.price.cents], [3, 250]);
    assert.ok(again.parts[1] instanceof Tag);
    assert.throws(() => (again.size.height = 'tall'), coded('INVALID', 'size.height'));
    assert.throws(() => (again.made = '2024-02-30'), coded('INVALID', 'made'));
  });

  for (const [library, schema] of Object.entries(SCHEMAS)) {
    check(`a schema of ${library}`, async ({ define, peek, put }) => {
      const open = () => define({}, schema, 'tasks/{id}.yml');
      const task = open().create({ id: 7, title: ' Write ', due: DAY });
      assert.deepEqual(peek('tasks/7.yml'), { title: 'Write', due: DAY.toISOString(), steps: [] });
      assert.deepEqual(toPlain(open().list()[0]), { id: 7, title: 'Write', due: DAY, steps: [] });
      put('tasks/7.yml', { title: 'a', cents: 2, steps: [{ text: 'x', by: 'me' }] });
      await turn();
      task.steps[0].text = 'y';
      assert.throws(() => task.steps.push({ text: 1 }), coded('INVALID', 'steps[1].text'));
      assert.throws(() => (task.title = ' '), coded('INVALID', '7.yml', 'title'));
      assert.equal(task.cents, 200);
      assert.deepEqual(peek('tasks/7.yml'), {
        title: 'a',
        cents: 2,
        steps: [{ text: 'y', by: 'me' }],
      });
    });
  }

  check("a schema's transform is never applied to its own output", ({ define, peek }) => {
    const cents = z
      .number()
      .default(1)
      .transform((euros) => euros * 100);
    const schema = z.object({ fee: cents, rows: z.array(z.object({ cents })), note: z.string() });
    for (const manual of [false, true]) {
      const bill = define({ manual }, schema, `${manual}.yml`).create({
        rows: [{ cents: 2 }, {}],
        note: '',
      });
      bill.rows.push({ cents: 3 });
      bill.note = 'paid';
      fileOf(bill).save();
      const rows = [{ cents: 200 }, { cents: 100 }, { cents: 300 }];
      assert.deepEqual(toPlain(bill), { fee: 100, rows, note: 'paid' });
      assert.deepEqual(peek(`${manual}.yml`), {
        rows: [{ cents: 2 }, {}, { cents: 3 }],
        note: 'paid',
      });
    }
  });

  check('manual', async ({ define, peek, put }) => {
    const widget = define({ manual: true }).create(KEY);
    const file = fileOf(widget);
    widget.quantity = 5;
    assert.deepEqual([peek(WIDGET).quantity, file.modified], [0, false]);
    put(WIDGET, { unitPrice: 2, quantity: 0 });
    await turn();
    assert.deepEqual([widget.unitPrice, file.modified], [0, true]);
    file.save();
    assert.deepEqual(peek(WIDGET), { unitPrice: 2, quantity: 5 });
    widget.quantity = 6;
    file.load();
    assert.deepEqual([widget.total(), file.modified], [10, false]);
  });

  check('defaults, infer, fields and frozen', async ({ define, peek, put }) => {
    const sparse = define({ defaults: false }).create({ ...KEY, quantity: 1 });
    assert.deepEqual(peek(WIDGET), { quantity: 1 });
    sparse.quantity = 0;
    assert.deepEqual(peek(WIDGET), {});
    put(WIDGET, { colour: 'red', unitPrice: 1 });
    await turn();
    const open = define({ infer: true }).get(KEY);
    open.shade = `dark ${open.colour}`;
    const partial = define({ fields: ['quantity'] }).get(KEY);
    const frozen = define({ frozen: true }).get(KEY);
    Object.assign(partial, { unitPrice: 9, quantity: 2 });
    assert.deepEqual(peek(WIDGET), { colour: 'red', unitPrice: 1, quantity: 2, shade: 'dark red' });
    open.quantity = 3;
    await turn();
    assert.deepEqual([partial.total(), frozen.quantity], [27, 0]);
    assert.throws(() => frozen.quantity++, coded('READ_ONLY'));
  });

  check('fileOf', ({ define, peek }) => {
    const config = define({ format: 'json' }, Item, 'config');
    const object = config.getOrCreate();
    const file = fileOf(object);
    file.text = '{ "quantity": 4 }';
    assert.equal(object.quantity, 4);
    assert.throws(() => (file.text = '{ "quantity": [] }'), coded('INVALID', 'quantity'));
    assert.deepEqual(JSON.parse(file.text), { quantity: 4 });
    config.delete();
    assert.equal(file.exists, false);
    file.save();
    assert.equal(peek('config').quantity, 4);
    assert.throws(() => fileOf(new Item()), coded('INVALID'));
  });

  check('subscribe', async ({ define, put }) => {
    const items = define();
    const { next, stop } = listen(items);
    const told = ({ type, key, object }) => [type, key.name, object?.quantity];
    try {
      items.create(KEY);
      assert.deepEqual(told(await next()), ['create', 'widget', 0]);
      put(WIDGET, { quantity: 1 });
      assert.deepEqual(told(await next()), ['change', 'widget', 1]);
      put(WIDGET, { quantity: 'x' });
      coded('INVALID', 'quantity')((await next()).error);
      items.delete(KEY);
      assert.deepEqual(told(await next()), ['delete', 'widget', undefined]);
    } finally {
      stop();
    }
  });
}

test("a store's transaction takes back changes and moves", () => {
  const { options } = store();
  const items = defineModel(Item, 'inventory/{name}.yml', options);
  const widget = items.create(KEY);
  const change = () => {
    Object.assign(widget, { quantity: 1, name: 'gadget' });
    items.create({ name: 'other' });
    throw new RangeError('no');
  };
  assert.throws(() => options.storage.transaction(change), RangeError);
  assert.deepEqual([widget.name, widget.quantity++, items.list()], ['widget', 0, [widget]]);
});

test('what cannot work is refused at once', () => {
  const refuses = (part, ...args) =>
    assert.throws(() => defineModel(...args), coded('INVALID', part));
  refuses('class', {}, 'a.yml');
  refuses('#private', Money, 'a.yml');
  refuses('brace', Item, '{name.yml');
  refuses('..', Item, '{name}/../a.yml');
  refuses('named fields', Item, '{name}.csv');
  refuses('manuel', Item, 'a.yml', { manuel: true });
  refuses('price', Item, 'a.yml', { fields: ['price'] });
  const { options } = ownStorage();
  const waiting = defineModel(
    z.object({}).refine(async () => true),
    'a.yml',
    options,
  );
  assert.throws(() => waiting.create(), coded('INVALID', 'asynchronous'));
  const pairs = defineModel(Item, '{kind}-{name}.yml', options);
  assert.throws(() => pairs.create({ kind: 'a-b', name: 'c' }), coded('INVALID', 'kind'));
});

test.run();
