import assert from 'node:assert/strict';
import { test } from 'uvu';
import { decodeFile, encodeFile } from '../../dist/formats/registry.js';
import { coded } from '../support/index.js';

const read = (text, options, encoding) => decodeFile('t.csv', Buffer.from(text, encoding), options);
const written = (rows, options) => encodeFile('t.csv', rows, options).toString();

test('a table reads alike however it was saved', () => {
  const clean = 'id,name,price,ok\n007,Zoë,1234.5,true\n008,"Doe, J",,false\n';
  const rows = [
    { id: '007', name: 'Zoë', price: 1234.5, ok: true },
    { id: '008', name: 'Doe, J', price: null, ok: false },
  ];
  assert.equal(written(rows), clean);
  const semicolons = 'id;name;price;ok\n007;Zoë;1.234,5;TRUE\n008;Doe, J;;FALSE';
  for (const text of [
    `\ufeff${clean.replaceAll('\n', '\r\n')}`,
    clean.replaceAll('\n', '\r'),
    clean.replaceAll('\n', ',\n,,,\n\n'),
    clean.replace('id,name', ' id , name').replace(',1234.5', ', "1,234.50" '),
    '"id","name","price","ok"\n"007","Zoë","1234.5","true"\n"008","Doe, J","","false"',
    ...['Prices\n', 'Prices,,,\n', 'Prices, March\n\n', '# a, b\n'].map((title) => title + clean),
    semicolons,
    `sep=;\n${semicolons}`,
    semicolons.replaceAll(';', '\t').replace('1.234', '1\u00a0234'),
  ]) {
    assert.deepEqual(read(text), rows, text);
  }
  assert.deepEqual(read(clean, {}, 'latin1'), rows);
  assert.deepEqual(read(`\ufeff${clean}`, {}, 'utf16le'), rows);
  assert.deepEqual(read('Sensors\n\nid,n\n1,2\n'), [{ id: 1, n: 2 }]);
});

test('a column is converted only if nothing is lost', () => {
  const column = (...cells) =>
    read(`a,b\n${cells.map((it) => `${it},x\n`).join('')}`).map(({ a }) => a);
  for (const odd of [
    '007',
    '12345678901234567890',
    '+4930',
    '2024-01-31',
    '1e999',
    '0x1f',
    '5" disk',
  ]) {
    assert.deepEqual(column('1', odd), ['1', odd]);
  }
  assert.deepEqual(column('1.50', '', '-2e3', 'inf'), [1.5, null, -2000, Infinity]);
});

test('a doubt names its line and the option that settles it', () => {
  for (const [text, line, options, rows] of [
    ['a;b\nx;1,234', 2, { decimal: ',' }, [{ a: 'x', b: 1.234 }]],
    ['a;b\nx;1.234', 2, { decimal: ',' }, [{ a: 'x', b: 1234 }]],
    ['a,b\nx,"1,234"', 2, { text: ['b'] }, [{ a: 'x', b: '1,234' }]],
    ['a,b;c\nx,y;z', 1, { delimiter: ';' }, [{ 'a,b': 'x,y', c: 'z' }]],
    ['Title\na,b\nx,y', 1, { headerLine: 2 }, [{ a: 'x', b: 'y' }]],
  ]) {
    const [option] = Object.keys(options);
    assert.throws(() => read(text), coded('INVALID', `t.csv, line ${line}:`, `option ${option}`));
    assert.deepEqual(read(text, options), rows);
  }
  assert.deepEqual(read('1,2', { columns: ['a', 'b'] }), [{ a: 1, b: 2 }]);
});

test('a malformed table names its line', () => {
  for (const [text, line] of [
    ['a,b\n1,2\n\n1,2,3', 4],
    ['a,b\n"x\ny",2\n1', 4],
    ['a,b\n1,2\n"open,2\n3,4', 3],
    ['a,a\n1,2', 1],
    ['a,b\n1,2,3\n4,5,6', 2],
  ]) {
    assert.throws(() => read(text), coded('INVALID', `t.csv, line ${line}:`), text);
  }
});

test('formulas stay text, and numbers stay numbers', () => {
  const rows = ['=1+1', '+1', '-1', '@a', "'=a", "'a"].map((text) => ({ '=h': text, n: -1 }));
  const text = "'=h,n\n'=1+1,-1\n'+1,-1\n'-1,-1\n'@a,-1\n''=a,-1\n'a,-1\n";
  assert.equal(written(rows), text);
  assert.deepEqual(read(text), rows);
});

test('what would be read back changed is refused', () => {
  for (const rows of [
    {},
    [1],
    [{ a: [] }],
    [{ a: new Date() }],
    [{ a: null }],
    [{ a: 1 }, { a: 'x' }],
  ]) {
    assert.throws(() => written(rows), coded('UNSUPPORTED', 't.csv'));
  }
  assert.equal(written([{ a: 1 }, { a: 'x' }], { text: true }), 'a\n1\nx\n');
  assert.equal(
    written([{ a: 1.5 }], { columns: ['b'], delimiter: ';', decimal: ',' }),
    'b;a\n;"1,5"\n',
  );
});

test('dots are taken for thousands only where the file speaks for it', () => {
  const address = '192.168.100.200';
  assert.deepEqual(read(`a,b\n${address},4.101.200`), [{ a: address, b: '4.101.200' }]);
  assert.deepEqual(read(`a;b\n${address};4.101.200`), [{ a: address, b: 4101200 }]);
  assert.deepEqual(read('a,b\n"0,5",4.101.200'), [{ a: 0.5, b: 4101200 }]);
  assert.deepEqual(read(`a\n${address}`, { decimal: ',' }), [{ a: 192168100200 }]);
});

test('a padded title above a header of years is not taken for the header', () => {
  const text = 'Sales,\nname,2020\nx,1\n';
  assert.throws(() => read(text), coded('INVALID', 'line 1', '1 or 2', 'headerLine'));
  assert.deepEqual(read(text, { headerLine: 2 }), [{ name: 'x', 2020: 1 }]);
});

test.run();
