import assert from 'node:assert/strict';
import { test } from 'uvu';
import { z } from 'zod';
import { readFile, writeFile } from '../../../dist/files/formats/index.js';
import { defineModel, fileOf } from '../../../dist/files/models/index.js';
import { files } from '../models/support.js';
import { coded, newPath } from '../../support/index.js';

const Row = z
  .object({ name: z.string(), sku: z.string(), n: z.number(), on: z.boolean() })
  .partial();

/** A model over rows that each have the unknown key `note`, and a function that lists those. */
function modelOf(rows) {
  const root = newPath();
  writeFile(`${root}/a.yml`, { rows: rows.map((row, note) => ({ ...row, note })) });
  const object = defineModel(z.object({ rows: z.array(Row) }), 'a.yml', { root }).get();
  return [object, () => readFile(`${root}/a.yml`).rows.map(({ note }) => note)];
}

test('unknown keys stay through list.map, whichever fields it changes', () => {
  // prettier-ignore
  const cases = [
    [[{ n: 2, on: true }, { n: 3, on: true }], (row) => ({ n: row.n * 10, on: false })],
    [[{ name: 'a', n: 2 }, { name: 'b', n: 3 }], (row) => ({ ...row, n: 0 })],
    [[{ name: 'a', n: 2, on: true }, { name: 'b', n: 3, on: true }], (row) => ({ ...row, name: `${row.name}!`, on: false })],
  ];
  for (const [rows, change] of cases) {
    const [object, notes] = modelOf(rows);
    object.rows = object.rows.map(change);
    assert.deepEqual(notes(), [0, 1]);
  }
});

test('unknown keys follow a text that is unique through a filter and a new order', () => {
  const [object, notes] = modelOf([...'abc'].map((sku) => ({ sku, n: 5, on: true })));
  const rows = object.rows.slice(1).reverse();
  object.rows = rows.map((row) => ({ ...row, n: 6 }));
  assert.deepEqual(notes(), [2, 1]);
});

test('a list whose elements cannot be matched is refused, and both suggested fixes work', () => {
  const [object, notes] = modelOf([...'ab'].map((name) => ({ name, n: 0 })));
  const assign = () => (object.rows = object.rows.map((row) => ({ ...row, name: `${row.name}!` })));
  assert.throws(assign, coded('UNSUPPORTED', 'element 0', 'note'));
  assert.deepEqual([notes(), object.rows[0].name], [[0, 1], 'a']);
  object.rows[0].name = 'a!';
  object.rows[1] = { name: 'other', n: 0 };
  assert.deepEqual(notes(), [0, undefined]);
  object.rows = [{ name: 'one' }];
  assert.deepEqual(notes(), [undefined]);
  object.rows = [{ name: 'two' }];
  assert.equal(object.rows[0].name, 'two');
});

const ROWS =
  '- {name: a, on: yes, day: 2024-01-01, m: 010}\n- {name: b, on: yes, day: 2024-01-01, m: 011}\n';
const newRows = () => [{ name: '', on: false, day: new Date(0) }];

test('an element of a class that is renamed keeps its spellings, also inside an instance or a Map', () => {
  const { options, write, read } = files();
  class Part {
    rows = newRows();
  }
  class Whole {
    rows = newRows();
    part = new Part();
    map = new Map([['rows', newRows()]]);
  }
  const inner = `  rows:\n${ROWS.replaceAll('- ', '  - ')}`;
  // Make the rows' numbers equal, so that they cannot be used to tell the rows apart.
  const text = `rows:\n${ROWS}part:\n${inner}map:\n${inner}`.replaceAll('011', '010');
  write('a.yml', text);
  const whole = defineModel(Whole, 'a.yml', options).get();
  for (const rows of [whole.rows, whole.part.rows, whole.map.get('rows')]) rows[0].name = 'c';
  assert.equal(read('a.yml'), text.replaceAll('name: a', 'name: c'));
});

test('a converter that reverses a list gives no element the text of another', () => {
  const { options, write, read } = files();
  write('a.yml', `rows:\n${ROWS}`);
  const reverse = (rows) => rows.toReversed();
  const converters = { rows: { encode: reverse, decode: reverse } };
  const model = defineModel(
    class {
      rows = [];
    },
    'a.yml',
    { ...options, converters },
  );
  model.get().rows.push({ name: 'c' });
  assert.equal(read('a.yml'), `rows:\n- name: c\n${ROWS}`);
});

test('under manual, elements are followed through all changes up to the save', () => {
  const { options, write, read } = files();
  const schema = z.object({ rows: z.array(Row), n: z.number() });
  const [a, b] = ROWS.replaceAll('yes', 'true').split(/^/m);
  const object =
    (write('a.yml', `rows:\n${a}${b}n: 1\n`),
    defineModel(schema, 'a.yml', { ...options, manual: true }).get());
  object.rows.reverse();
  for (const row of object.rows) row.name = row.name.toUpperCase();
  write('a.yml', `rows:\n${a}${b}n: 2\n`);
  fileOf(object).save();
  const [first, second] = [b.replace('b,', 'B,'), a.replace('a,', 'A,')];
  assert.equal(read('a.yml'), `rows:\n${first}${second}n: 2\n`);
  // Someone else has changed the same list, so the old indexes do not apply.
  object.rows[0].n = 1;
  write('a.yml', `rows:\n${second}${first}n: 2\n`);
  fileOf(object).save();
  assert.equal(read('a.yml'), `rows:\n${first.replace('}', ', "n": 1}')}${second}n: 2\n`);
});

test('unknown keys follow a number only if that pairs all elements', () => {
  const cases = [
    [(rows) => rows.reverse(), [2, 1, 0]],
    [(rows) => [{ n: 9, on: true }, ...rows], [undefined, 0, 1, 2]],
    [(rows) => rows.map((row) => ({ ...row, n: row.n + 1 })), [0, 1, 2]],
  ];
  for (const [change, wanted] of cases) {
    const [object, notes] = modelOf([2, 3, 4].map((n) => ({ n, on: true })));
    object.rows = change(object.rows.map((row) => ({ ...row, on: false })));
    assert.deepEqual(notes(), wanted);
  }
});

test('save passes no unknown keys to different elements, and keeps the text of unchanged values', () => {
  const { options, write, read } = files();
  const schema = z.object({
    rows: z.array(Row),
    part: Row,
    day: z.date(),
    n: z.number().default(0),
  });
  const model = defineModel(schema, 'a.yml', { ...options, defaults: false });
  const rest = 'part: {sku: p, note: 010}\nday: 2024-01-01\nn: 0 # none yet\n';
  for (const field of ['name', 'sku']) {
    write('a.yml', `rows: [{${field}: a, on: false, note: 1}]\n${rest}`);
    model.save({
      rows: [{ [field]: 'b', on: true }],
      part: { sku: 'p' },
      day: new Date('2024-01-01'),
    });
    assert.equal(read('a.yml'), `rows: [{${field}: b, on: true}]\n${rest}`);
  }
});

test('the text and the comment of an element go where its unknown keys go', () => {
  const { options, write, read } = files();
  const [a, b] = ['- {sku: a, n: 2, m: 010} # A\n', '- {sku: b, n: 3, m: 011} # B\n'];
  write('a.yml', `rows:\n${a}${b}`);
  const object = defineModel(z.object({ rows: z.array(Row) }), 'a.yml', options).get();
  object.rows = object.rows.map(({ sku }) => ({ sku, n: 9 })).reverse();
  assert.equal(read('a.yml'), `rows:\n${b}${a}`.replace(/n: \d/g, 'n: 9'));
});

test('under a schema that sorts a list, a change reaches the element that it was made to', () => {
  const { options, write, read } = files();
  const sorted = (item, by) => z.array(item).transform((list) => list.toSorted(by));
  const schema = z.object({
    rows: sorted(Row, (x, y) => x.sku.localeCompare(y.sku)),
    tags: sorted(z.string()),
  });
  const [a, b] = ['- {sku: a, n: 2, m: 010}\n', '- {sku: b, n: 3, m: 011}\n'];
  write('a.yml', `rows:\n${b}${a}tags: [q, p]\n`);
  const object = defineModel(schema, 'a.yml', options).get();
  object.rows[0].n = 5;
  object.tags.shift();
  assert.equal(read('a.yml'), `rows:\n${a.replace('2', '5')}${b}tags: [q]\n`);
  object.rows.push({ sku: '0' });
  assert.equal(read('a.yml'), `rows:\n- sku: "0"\n${a.replace('2', '5')}${b}tags: [q]\n`);
});

test('a Map whose keys are digits keeps the form that it has in the file', () => {
  const { options, write, read } = files();
  class Totals {
    count = 0;
    years = new Map([['none', 0]]);
  }
  const model = defineModel(Totals, 'a.yml', options);
  write('a.yml', 'count: 0\nyears: {2023: 010, 2024: 2}\n');
  const totals = model.get();
  totals.count++;
  totals.years.set('2024', 3);
  assert.equal(read('a.yml'), 'count: 1\nyears: {2023: 010, 2024: 3}\n');
  // A plain object would sort these integer keys, so the Map must be written with `$type`.
  totals.years.set('2000', 1);
  assert.deepEqual(Object.keys(readFile(`${options.root}/a.yml`).years), ['$type', 'value']);
  fileOf(totals).text = 'count: 0\nyears: {$type: Map, value: [[a, 010]]}\n';
  totals.count++;
  assert.equal(read('a.yml'), 'count: 1\nyears: {$type: Map, value: [[a, 010]]}\n');
});

test.run();
