import assert from 'node:assert/strict';
import fc from 'fast-check';
import { test } from 'uvu';
import { readFile, writeFile } from '../../../dist/files/formats/index.js';
import { parseJson, parseJsonQuickly } from '../../../dist/files/formats/json.js';
import { decodeFile, encodeFile } from '../../../dist/files/formats/registry.js';
import { assertSame, coded, newPath } from '../../support/index.js';

const parse = (text, options) => parseJson(text, { path: 'the.json', line: 1 }, options);

test('reads what JSON.parse reads', () => {
  for (const value of fc.sample(fc.jsonValue({ stringUnit: 'binary' }), { seed: 1, numRuns: 500 }))
    for (const text of [JSON.stringify(value), `${JSON.stringify(value, null, 1)}\n`])
      assertSame(parse(text), JSON.parse(text));
  const text = '{ "__proto__": {"a": "\\ud800"}, "toString": 1 }';
  assertSame(parse(text), JSON.parse(text));
});

test('allows comments and trailing commas', () => {
  assert.deepEqual(parse('// a\n{"a": [1, /* b */ "//",],}'), { a: [1, '//'] });
  assert.equal(parse(' // nothing'), undefined);
});

test("reads Python's words for numbers in files, and writes them when asked to", () => {
  const text = '{"NaN": [NaN,-Infinity, Infinity], "b": "NaN" /* NaN */}';
  const value = { NaN: [NaN, -Infinity, Infinity], b: 'NaN' };
  assert.deepEqual(decodeFile('a.json', Buffer.from(text)), value);
  for (const word of ['-NaN', '1NaN', 'NaN1', 'nan', '- Infinity', '1.Infinity', '+Infinity'])
    assert.throws(() => decodeFile('a.json', Buffer.from(`[${word}]`)), coded('INVALID'), word);
  assert.throws(() => encodeFile('a.json', value), coded('UNSUPPORTED', 'value.NaN[0]'));
  const lines = encodeFile('a.jsonl', [value], { nonFinite: true });
  assert.equal(String(lines), '{"NaN":[NaN,-Infinity,Infinity],"b":"NaN"}\n');
  assert.deepEqual(decodeFile('a.jsonl', lines), [value]);
});

test('writeFile takes the option nonFinite', () => {
  const path = `${newPath()}.json`;
  writeFile(path, [NaN], { nonFinite: true });
  assert.deepEqual(readFile(path), [NaN]);
  assert.throws(() => writeFile(path, [], { nonFinite: 1 }), coded('INVALID', 'true or false'));
});

test('a bigint is written where the same options would read it back', () => {
  const [value, options] = [{ id: -(2n ** 62n) - 1n }, { bigNumbers: 'bigint' }];
  for (const path of ['a.json', 'a.yaml', 'a.toml']) {
    assert.deepEqual(decodeFile(path, encodeFile(path, value, options), options), value);
    assert.throws(() => encodeFile(path, value), coded('UNSUPPORTED', 'value.id'));
    assert.throws(() => encodeFile(path, { id: 1n }, options), coded('UNSUPPORTED', 'value.id'));
  }
});

test('indented JSON in a .jsonl file is refused with the cause and the cure', () => {
  for (const value of [[{ a: 1 }], { a: 1 }]) {
    const bytes = Buffer.from(JSON.stringify(value, null, 2));
    assert.throws(
      () => decodeFile('a.jsonl', bytes),
      coded('INVALID', 'line 1', 'spans several lines', 'to .json'),
    );
  }
});

test('never gives a part of a broken text', () => {
  for (const rest of ['1', '1 2]', "'a']", 'NaN]', '01]', '"a', '1] 2', '{"a":1,"a":1}]', '1,,2]'])
    assert.throws(() => parse(`[\n${rest}`), coded('INVALID', 'the.json, line 2'), rest);
  assert.throws(() => parse('['.repeat(1e5) + ']'.repeat(1e5)), coded('INVALID', 'too deep'));
});

test('changes no number in silence', () => {
  for (const text of ['1.50', '-0', '0e9', '1E3', '0.10000000000000001', '1000000000000000000000'])
    assert.equal(parse(text), Number(text));
  const lossy = [
    '9007199254740993',
    '1152921504606846976',
    '1e999',
    '1e-999',
    '0.1234567890123456789',
  ];
  for (const text of lossy) {
    assert.throws(() => parse(text), coded('INVALID', text, 'bigNumbers'));
    assert.equal(parse(text, { bigNumbers: 'string' }), text);
    assert.equal(parse(text, { bigNumbers: 'round' }), Number(text));
  }
  assert.equal(parse(lossy[0], { bigNumbers: 'bigint' }), 9007199254740993n);
  assert.throws(() => parse('1e999', { bigNumbers: 'bigint' }), coded('INVALID'));
});

test('the quick reader takes strict JSON in any layout, unless it would lose something', () => {
  for (const text of ['{"a": 1.0, "b" :1e-05}', '{"\\\\":"\\":","id":"3e456"}', '[1.5e+100, -0]'])
    assertSame(parseJsonQuickly(text), JSON.parse(text));
  const deep = '['.repeat(257) + ']'.repeat(257);
  for (const text of ['{"a":1,"\\u0061":2}', '[1e+1000]', '[91e+307]', '[1.5e-324]', '[1,]', deep])
    assert.equal(parseJsonQuickly(text), undefined, text);
});

test.run();
