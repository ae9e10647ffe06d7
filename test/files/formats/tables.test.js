import assert from 'node:assert/strict';
import { test } from 'uvu';
import { globalTypes } from '../../../dist/core/codec/register.js';
import { decodeFile, encodeFile } from '../../../dist/files/formats/registry.js';
import { coded } from '../../support/index.js';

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
  const text = "'=h,n\n'=1+1,-1\n'+1,-1\n-1,-1\n'@a,-1\n''=a,-1\n'a,-1\n";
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

test('another column settles a decimal comma only if it cannot be a list', () => {
  const survey = 'id,choices,votes\n1,"1,3","12,500"';
  for (const text of [
    survey,
    'choices,votes\n"3,1","12,500"',
    'choices\tvotes\n1,3\t12,500',
    'choices\tweight\n1,3\t1.234',
    'choices,weight\n"1,3",2.5',
    'rate,count\n"0,5",1.234',
    'empty;weight\n;1,234',
  ]) {
    assert.throws(() => read(text), coded('INVALID', 'line 2', 'option decimal'), text);
  }
  assert.deepEqual(read(survey, { decimal: '.' }), [{ id: 1, choices: '1,3', votes: 12500 }]);
  for (const text of [
    'a;b\n1,3;1,234',
    'a\tb\n12,5\t1,234',
    'a,b\n"0,5","1,234"',
    'a,b\n"150,5","1,234"',
  ]) {
    assert.equal(read(text)[0].b, 1.234, text);
  }
  assert.deepEqual(read('a,b\n1.5,"12,500"'), [{ a: 1.5, b: 12500 }]);
  assert.deepEqual(read('a;b;c\n;1,5;1,234'), [{ a: null, b: 1.5, c: 1.234 }]);
});

test('a line that could be a title or the header is not guessed at', () => {
  const members = 'name,\nAnna,member\nTom,12\nMia,7';
  for (const [text, other] of [
    [members, 2],
    [members.replaceAll('\n', '\r\r\n'), 3],
    ['name,\nEve,\nAnna,member\nTom,12', 3],
    ['name,,\nAnna,member,x\nTom,12,y\nMia,member,z', 2],
    ['Exported,today\nBy,me\n\nname,score\nTom,12', 4],
    ['Exported,2024-01-31\n\nname,city\nTom,Bonn', 3],
    ['# made by me, today\nx,y\n1,2', 2],
    ['Who,,Results\nname,age,score\nTom,12,7', 2],
  ]) {
    assert.throws(() => read(text), coded('INVALID', `1 or ${other}`, 'option headerLine'), text);
  }
  assert.deepEqual(read(members, { headerLine: 1 })[0], { name: 'Anna', '': 'member' });
  for (const title of ['Prices,\n', 'Prices,\n,\n', '# Prices,\n']) {
    assert.deepEqual(read(`${title}id,price\n1,12`), [{ id: 1, price: 12 }], title);
  }
  for (const rows of ['1,2\n\nTom,absent\n3,4', '1,2\n\na,b\n3,4', 'NA,NA\n1,2']) {
    assert.deepEqual(Object.keys(read(`a,b\n${rows}`)[0]), ['a', 'b'], rows);
  }
});

test('quotes that may be ordinary characters name their option', () => {
  const dittos = 'id\tcity\n1\tBonn\n2\t"\n3\t"\n4\tOslo';
  const cities = (text, options) => read(text, options).map(({ city }) => city);
  for (const text of [
    dittos,
    dittos.replaceAll('\t', ','),
    'id\tcity\n1\tBonn\n2\t"Big\n3\t5"',
    'id\tcity\n1\tBonn\n2\t"Heat" reviewed',
  ]) {
    assert.throws(() => read(text), coded('INVALID', 'line 3', 'option quotes'), text);
    const lines = text.split('\n').slice(1);
    assert.deepEqual(
      cities(text, { quotes: false }),
      lines.map((line) => line.slice(2)),
    );
  }
  assert.deepEqual(cities(dittos, { quotes: true }), ['Bonn', '\n3\t', 'Oslo']);
  // As an attachment is read: it has no CSV options, and the first release wrote such text.
  assert.deepEqual(cities(dittos, { types: globalTypes }), ['Bonn', '\n3\t', 'Oslo']);
  assert.deepEqual(cities('id,city\n1,"Main St\nBonn, DE"'), ['Main St\nBonn, DE']);
  assert.deepEqual(cities('id\tcity\n1\t"if a:\n\tb"'), ['if a:\n\tb']);
});

test('without quotes, a cell is written as it is or refused', () => {
  const options = { quotes: false, delimiter: '\t' };
  assert.equal(written([{ a: '"Heat", again', b: '12' }], options), `a\tb\n"Heat", again\t'12\n`);
  for (const row of [{ a: 'x\ty' }, { a: 'x\ny' }, { a: '', b: 1 }, { 'a\tb': 1 }, { '': 1 }]) {
    assert.throws(() => written([row], options), coded('UNSUPPORTED', 'quotes'));
  }
});

test('names that repeat are refused with options that read the table', () => {
  for (const [text, columns, headerLine] of [
    ['name,score,score,\nA,1,2,', ['name', 'score', 'score_3'], 2],
    ['Title\n\n,,column_1\nA,1,2', ['column_1_', 'column_2', 'column_1'], 4],
    ["x,=a,'=a\nA,1,2", ['x', '=a', '=a_3'], 2],
  ]) {
    const cure = `columns: [ '${columns.join("', '")}' ] and headerLine: ${headerLine}`;
    assert.throws(() => read(text), coded('INVALID', cure));
    assert.deepEqual(read(text, { columns, headerLine }).map(Object.values), [['A', 1, 2]]);
  }
  assert.throws(() => read('a,a'), coded('INVALID', 'Name them apart'));
});

test('a text that is a plain number gets no guard, and a formula keeps it', () => {
  const cellFor = (x) => written([{ x }, { x: 'NA' }], { delimiter: '\t' }).split('\n')[1];
  for (const text of ['-1.5', '-1e-07', '-.5', '-007', '+1.5', '-Inf']) {
    assert.equal(cellFor(text), text);
  }
  for (const text of ['-1+1', '-1e', '-A1', '+4930', '+1.5*2', '=1', "'-1"]) {
    assert.equal(cellFor(text), `'${text}`);
  }
  assert.deepEqual(read("x\n'-1.5\nNA"), [{ x: '-1.5' }, { x: 'NA' }]);
});

test('what is hard to tell from something else is written so that it is read back', () => {
  for (const [rows, text] of [
    [
      [
        { name: 'Anna', '': 'member' },
        { name: 'Tom', '': '12' },
      ],
      'name,""\nAnna,member\nTom,12\n',
    ],
    [
      [
        { a: 'x', b: 1 },
        { a: null, b: null },
      ],
      'a,b\nx,1\n,""\n',
    ],
    [[{ a: '12' }, { a: null }], `"a"\n'12\n""\n`],
    [[{ a: '12' }, { a: '' }], 'a\n"12"\n""\n'],
    [[{ a: 2, b: '\n3,' }], '"a","b"\n2,"\n3,"\n'],
    [
      [
        { '# a': 'x', b: 'y' },
        { '# a': '1', b: '2' },
      ],
      '\n# a,b\nx,y\n1,2\n',
    ],
    [[{ 'sep=x': 1 }], '\nsep=x\n1\n'],
  ]) {
    assert.equal(written(rows), text);
    assert.deepEqual(read(text), rows);
  }
  for (const rows of [[{ '': null, a: 1 }], [{ a: '', b: '' }], [{ ' a': 1 }]]) {
    assert.throws(() => written(rows), coded('UNSUPPORTED', 'read'));
  }
});

test('the option missing names the texts for null', () => {
  const options = { missing: ['NA', '-999'] };
  const rows = [
    { a: 1.5, b: 'NA' },
    { a: null, b: null },
  ];
  assert.equal(written(rows, options), 'a,b\n1.5,"NA"\nNA,NA\n');
  assert.deepEqual(read('a,b\n1.5,"NA"\n-999,NA', options), rows);
  assert.deepEqual(read('"a"\n"1"\n"NA"', options), [{ a: 1 }, { a: null }]);
  assert.throws(() => written([{ a: -999 }], options), coded('UNSUPPORTED', 'value[0].a', 'null'));
});

test('a table for Excel has a byte-order mark and returns', () => {
  const [rows, options] = [[{ a: 'Zoë\nB', b: 1 }], { bom: true, lineEnd: '\r\n' }];
  assert.equal(written(rows, options), '\ufeffa,b\r\n"Zoë\nB",1\r\n');
  assert.deepEqual(read(written(rows, options)), rows);
  assert.throws(() => written([{ a: 'x\r\ny' }], options), coded('UNSUPPORTED', 'lineEnd'));
});

test('an option with a wrong value is refused', () => {
  for (const [name, value] of [
    ['bom', 'yes'],
    ['quotes', '"'],
    ['lineEnd', 'crlf'],
    ['missing', 'NA'],
    ['missing', [' NA']],
    ['decimal', ';'],
    ['columns', 'a'],
    ['text', 'a'],
    ['delimiter', ';;'],
    ['headerLine', 9],
  ]) {
    assert.throws(() => read('a\n1', { [name]: value }), coded('INVALID', `${name} is`));
  }
});

test('a table may be given as columns', () => {
  const columns = {
    loss: Float64Array.of(0.9, 0.4),
    epoch: BigInt64Array.of(1n, 2n),
    by: ['a', null],
  };
  assert.equal(written(columns), 'loss,epoch,by\n0.9,1,a\n0.4,2,\n');
  assert.equal(written({ a: [1], b: [2] }, { columns: ['b', 'c'] }), 'b,c,a\n2,,1\n');
  assert.equal(written({ a: [], b: [] }), 'a,b\n');
  for (const [value, ...parts] of [
    [{ a: [1, 2], b: [1] }, 'value.b', 'length 1', "'a' has 2"],
    [{ a: [1], b: 1 }, 'value.b', 'a column is an array'],
    [{ a: [1, 'x'] }, 'value.a[1]', 'option text'],
    [{ a: [[1]] }, 'value.a[0]', 'Flatten'],
  ]) {
    assert.throws(() => written(value), coded('UNSUPPORTED', ...parts));
  }
  assert.equal(written({ a: BigInt64Array.of(2n ** 60n) }), `a\n${2n ** 60n}\n`);
  assert.throws(() => written([{ a: 1n }], { types: globalTypes }), coded('UNSUPPORTED', 'a'));
  // A tree would give rows to a type that saved columns.
  assert.throws(() => written(columns, { types: globalTypes }), coded('UNSUPPORTED'));
});

test('a missing value or a row of units is not taken for another header', () => {
  for (const [text, first] of [
    ['name,score\n\nAnna,NA\nTom,3', { name: 'Anna', score: 'NA' }],
    ['name,score\nEve,\n\nAnna,n/a\nTom,3', { name: 'Eve', score: null }],
    [',a,b\nunit,m,kg\nx,1,2', { '': 'unit', a: 'm', b: 'kg' }],
  ]) {
    assert.deepEqual(read(text)[0], first, text);
  }
  assert.throws(() => read('id,\nA1,n/a\n2,12\n3,7'), coded('INVALID', 'option headerLine'));
});

test('a padded title of several words is read above two columns', () => {
  assert.deepEqual(read('Sales report;\nRegion;Total\nNorth;12'), [{ Region: 'North', Total: 12 }]);
  assert.deepEqual(read('Report,\nJune 2024,\nname,n\nAnna,12'), [{ name: 'Anna', n: 12 }]);
  for (const start of ['Full name,\nAnna,member', 'user id,\nanna,member', 'Full name,\nAnna,NA'])
    assert.throws(() => read(`${start}\nTom,12`), coded('INVALID', 'option headerLine'), start);
});

test('an attachment whose header looks like a comment still opens', () => {
  assert.deepEqual(read('# id,b\nx,y\n1,2\n', { types: globalTypes })[0], { '# id': 'x', b: 'y' });
});

test('a column of versions or days does not make 12,500 thousands between semicolons', () => {
  for (const text of ['version;price\n2.1;12,500', 'day;price\n24.12;12,500'])
    assert.throws(() => read(text), coded('INVALID', 'option decimal'), text);
  assert.deepEqual(read('rate;votes\n0.5;12,500'), [{ rate: 0.5, votes: 12500 }]);
  assert.deepEqual(read('a;b\n1.5;1.125'), [{ a: 1.5, b: 1.125 }]);
});

test.run();
