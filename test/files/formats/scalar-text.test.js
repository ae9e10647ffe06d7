import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join } from 'node:path';
import { readFile } from 'perdure/formats';
import { defineModel } from 'perdure/models';
import { openShelf } from 'perdure/shelf';
import { loadTree, saveTree } from 'perdure/tree';
import { test } from 'uvu';
import { z } from 'zod';
import { coded, newPath } from '../../support/index.js';
import { byHand, problemsOf } from '../shelf/support.js';

const REFUSED = Symbol('refused');
const DAY = new Date('2024-06-10');
const NOON = new Date('2024-06-10T12:00Z');
const DEFAULTS = { boolean: false, number: 0, date: new Date(0) };

/** A shelf and a model over one metadata file, in which `it` has this type and this text. */
function bothOver(type, text, end = 'ini') {
  const metadataFile = `m.${end}`;
  const root = byHand({ [`e/${metadataFile}`]: end === 'ini' ? `it = ${text}` : `it: ${text}` });
  class Fields {
    it = DEFAULTS[type];
  }
  return {
    shelf: openShelf(root, { metadataFile, attributes: { it: { type } } }),
    model: defineModel(Fields, `e/${metadataFile}`, { root }),
  };
}

const WORDS = [
  ['boolean', true, ['true', 'TRUE', 'yes', 'On', '1', '" yes "']],
  ['boolean', false, ['False', 'no', 'OFF', '0']],
  ['boolean', REFUSED, ['maybe', 'y', '2']],
  ['number', 7, ['7', '"7"', '"+7"', '007', '"007"', '"7."', '"0.7e1"', '" 7 "']],
  ['number', -0.5, ['-0.5', '"-.5"', '"-5E-1"']],
  ['number', REFUSED, ['"1,5"', '"1,234"', '"0x10"', '"1_000"', '"."', 'seven']],
  ['date', DAY, ['2024-06-10', '20240610', '"20240610"', '2024-06-09T24:00Z']],
  ['date', NOON, ['2024-06-10T12Z', '2024-06-10 14:00+02', '20240610_0700-0500']],
  ['date', new Date(+NOON + 1), ['2024-06-10T12:00:00,001Z', '20240610T120000.0010000009Z']],
  ['date', new Date(2024, 5, 10, 12, 30), ['2024-06-10T12:30', '20240610_1230']],
  ['date', new Date('+012024-06-10'), ['+012024-06-10']],
  ['date', REFUSED, ['2024-02-30', '20230229', '2024-0610', '2024-06-10T24:01', '10.6.2024']],
];

for (const [type, expected, texts] of WORDS) {
  test(`a shelf and a model agree on the ${type} in ${texts.join(', ')}`, () => {
    // A shelf takes a number in YAML only as YAML itself spells one.
    for (const end of type === 'number' ? ['ini'] : ['ini', 'yaml']) {
      for (const text of texts) {
        const { shelf, model } = bothOver(type, text, end);
        const label = `${text} in ${end}`;
        assert.equal(problemsOf(shelf).length, expected === REFUSED ? 1 : 0, label);
        if (expected === REFUSED) assert.throws(() => model.get(), coded('INVALID'), label);
        else if (type === 'date') assert.equal(model.get().it.getTime(), +expected, label);
        else {
          assert.equal(model.get().it, expected, label);
          assert.equal(shelf.entry('e').meta.it, expected, label);
        }
      }
    }
  });
}

test('a model refuses a number that would lose digits, and a shelf one that is not finite', () => {
  const long = bothOver('number', '9007199254740993');
  assert.throws(() => long.model.get(), coded('INVALID', 'a number'));
  assert.equal(long.shelf.entry('e').meta.it, 9007199254740993n);
  const infinite = bothOver('number', '"-inf"');
  assert.equal(infinite.model.get().it, -Infinity);
  assert.match(problemsOf(infinite.shelf)[0], /must be a number/);
});

test('a model makes no Date of what could mean something else', () => {
  for (const text of ['2024-06-10_12-05', '2024-06-10T12:00+25', '2.024061e7', '1718020800'])
    assert.throws(() => bothOver('date', text).model.get(), coded('INVALID', 'a date'), text);
  const fields = bothOver('date', '2024-01-01').model.get();
  assert.throws(() => (fields.it = 20240610), coded('INVALID', 'a date'));
  const schema = z.object({ it: z.coerce.number().min(1e9) });
  const model = defineModel(schema, 'm.json', { root: byHand({ 'm.json': { it: '20240610' } }) });
  assert.throws(() => model.get(), coded('INVALID', 'schema'));
});

test('a tree reads the same dates, unless they depend on the machine or would lose digits', () => {
  const path = newPath();
  saveTree(path, { day: new Date(0) });
  const read = (text) => (fs.writeFileSync(join(path, 'day.txt'), text), loadTree(path).day);
  assert.deepEqual([read('20240610'), read('2024-06-10 14+02')], [DAY, NOON]);
  for (const text of ['2024-06-10T12:00', '20240610_1200', '2024-06-10T12:00:00.0001Z', '20240230'])
    assert.throws(() => read(text), coded('INVALID', 'not a date'), text);
});

test('where no type is declared, words, ids and dates stay text', () => {
  for (const it of ['on', 'yes', '+3', '007', '3.', '2024-06-10', '9007199254740993']) {
    const root = byHand({ 'a.csv': `it\n${it}\n`, 'a.ini': `it = ${it}\n` });
    assert.deepEqual(readFile(join(root, 'a.csv')), [{ it }]);
    assert.deepEqual(readFile(join(root, 'a.ini')), { it });
  }
});

test('a query finds a boolean by the spelling that its file has', () => {
  const shelf = openShelf(newPath(), {
    attributes: { flag: { type: 'boolean' } },
    metadataFile: 'meta.yml',
  });
  for (const flag of [0, 1]) {
    fs.mkdirSync(join(shelf.path, `is-${flag}`));
    fs.writeFileSync(join(shelf.path, `is-${flag}/meta.yml`), `flag: ${flag}\ncount: ${flag}\n`);
  }
  const found = (query) => shelf.find(query).map(({ name }) => name);
  for (const flag of [1, true, 'yes']) assert.deepEqual(found({ flag }), ['is-1']);
  for (const flag of [0, false]) assert.deepEqual(found({ flag }), ['is-0']);
  assert.deepEqual(found({ count: true }), []);
});

test.run();
