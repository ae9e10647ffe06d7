import assert from 'node:assert/strict';
import fs from 'node:fs';
import { pathToFileURL } from 'node:url';
import { pack } from 'msgpackr';
import { openStore } from 'perdure';
import { readFile, registerFormat, writeFile } from 'perdure/formats';
import { test } from 'uvu';
import { decodeFile } from '../../../dist/files/formats/registry.js';
import { assertSame, coded, newPath } from '../../support/index.js';

const read = (extension, text, options) => decodeFile(`f.${extension}`, Buffer.from(text), options);

test('chooses by extension in any case, and writes live values', () => {
  const store = openStore(newPath());
  const live = store
    .dict('d')
    .set('k', { a: { b: 'c' } })
    .get('k');
  for (const extension of ['JSON', 'Yml', 'toml', 'ini', 'msgpack']) {
    const path = `${newPath()}/sub/a.b.${extension}`;
    writeFile(pathToFileURL(path), live);
    assert.deepEqual(readFile(path), { a: { b: 'c' } });
  }
  store.close();
  const path = `${newPath()}.png`;
  assert.throws(() => readFile(path), coded('NOT_FOUND', path));
  assert.throws(() => writeFile(path, 'text'), coded('UNSUPPORTED', 'registerFormat'));
  writeFile(path, Uint8Array.of(49));
  assert.deepEqual([readFile(path), readFile(path, { format: 'json' })], [Buffer.from('1'), 1]);
});

test('what a format would change is refused, and the file stays', () => {
  const cycle = {};
  cycle.b = cycle;
  for (const extension of ['json', 'yaml', 'toml', 'ini']) {
    const path = `${newPath()}.${extension}`;
    writeFile(path, { a: 1 });
    for (const odd of [undefined, 1n, new Map(), [1, , 2], () => {}, cycle, Buffer.of()]) {
      assert.throws(() => writeFile(path, { a: odd }), coded('UNSUPPORTED', 'value.a', path));
    }
    assert.deepEqual(readFile(path), { a: 1 });
  }
});

test('a malformed file is named with its line', () => {
  for (const [extension, text] of [
    ['json', '{\r"a": 1,\r"a": 2}'],
    ['jsonl', '1\n\n{'],
    ['yaml', 'a: 1\nb: 2\na: 3'],
    ['yaml', 'a: 1\nb: 2\n---\nc: 1'],
    ['yaml', 'a: 1\n\nb: !!python/object x'],
    ['yaml', 'a: 1\n\nb: &x [*x]'],
    ['yaml', 'a: 1\n\nb: 12345678901234567890'],
    ['toml', 'a = 1\n\nb = '],
    ['toml', 'a = 1\n\nb = 1234567890123456789'],
    ['ini', '[a]\nb = 1\nwhat'],
    ['ini', '[a]\nb = 1\nb = 2'],
    ['txt', Buffer.concat([Buffer.from('é\n\n'), Buffer.of(0xe9)])],
  ]) {
    assert.throws(
      () => read(extension, text),
      coded('INVALID', `f.${extension}, line 3:`),
      `${text}`,
    );
  }
});

test('reads what people write', () => {
  assert.equal(read('txt', [0x80, 0x20, 0x93, 0xe9, 0x94]), '€ “é”');
  assert.throws(() => read('txt', [0xcc, 0xee, 0xf1, 0xf2]), coded('INVALID', 'option encoding'));
  assert.equal(read('txt', [0xcc, 0xee, 0xf1, 0xf2], { encoding: 'windows-1251' }), 'Мост');
  const merged = read('yaml', 'a: &a {x: [1], y: no}\nb: {y: 2, <<: *a}');
  assert.deepEqual(merged, { a: { x: [1], y: 'no' }, b: { y: 2, x: [1] } });
  assert.notEqual(merged.a.x, merged.b.x);
  assert.equal(
    read('yaml', '12345678901234567890', { bigNumbers: 'bigint' }),
    12345678901234567890n,
  );
  assert.deepEqual(read('toml', 'a = 2024-01-31\nb = 1970-01-01T01:00:00+01:00'), {
    a: '2024-01-31',
    b: new Date(0),
  });
  const ini =
    '; c\n[s]\nn: 5 ; five\nroom = Room #4  # c\nid = 007\nq = "1"\nt = a\n\n  b\n\non = True';
  assert.deepEqual(read('ini', ini), {
    s: { n: 5, room: 'Room #4', id: '007', q: '1', t: 'a\n\nb', on: true },
  });
});

test('input past a limit is refused', () => {
  const levels = Array.from(
    { length: 30 },
    (_, i) => `a${i + 1}: &a${i + 1} [*a${i}, *a${i}, *a${i}]`,
  );
  assert.throws(() => read('yaml', `a0: &a0 x\n${levels.join('\n')}`), coded('LIMIT', 'aliases'));
  assert.equal(read('yaml', `${'- '.repeat(256)}x`).flat(Infinity)[0], 'x');
  for (const depth of [300, 20_000]) {
    const nested = '['.repeat(depth) + ']'.repeat(depth);
    for (const [extension, text] of [
      ['json', nested],
      ['yaml', nested],
      ['yaml', '- '.repeat(depth)],
      ['toml', `a = ${nested}`],
      ['msgpack', Buffer.concat([Buffer.alloc(depth, 0x91), Buffer.of(0)])],
    ]) {
      const code = extension === 'json' && depth > 1100 ? 'INVALID' : 'LIMIT';
      assert.throws(() => read(extension, text), coded(code, `f.${extension}`, 'deep'));
    }
  }
  assert.throws(() => read('msgpack', [0xdd, 0xff, 0xff, 0xff, 0xff]), coded('INVALID'));
});

test('.msgpack holds what a collection can, and reads that of other tools', () => {
  const path = `${newPath()}.msgpack`;
  const value = [-1, , -0, '\ud800', new Map([[1n, new Set([undefined])]]), /a/g, Int16Array.of(1)];
  writeFile(path, value);
  assertSame(readFile(path), value);
  fs.truncateSync(path, 20);
  assert.throws(() => readFile(path), coded('INVALID', path, 'cut short'));
  const foreign = [-1, new Map([['a', [-2, 'b', 1]]]), new Map([[1, 2n ** 60n]]), new Date(5)];
  assert.deepEqual(read('msgpack', pack(foreign)), foreign.with(1, { a: [-2, 'b', 1] }));
});

test('a registered format serves its longest extension, and its errors get the path', () => {
  const format = {
    extensions: ['.Int.txt'],
    encode: String,
    decode: (bytes) => BigInt(`${bytes}`),
  };
  registerFormat(format);
  const path = `${newPath()}.int.TXT`;
  writeFile(path, 5n);
  assert.equal(readFile(path), 5n);
  assert.throws(() => read('int.txt', 'x'), coded('INVALID', 'f.int.txt', 'BigInt'));
  for (const odd of [undefined, { ...format, extensions: ['a/b'] }, { ...format, decode: 1 }]) {
    assert.throws(() => registerFormat(odd), coded('INVALID'));
  }
});

test('refuses options that are misspelt or internal, and writes nothing', () => {
  const path = `${newPath()}.msgpack`;
  writeFile(path, 1);
  for (const [options, cause] of [
    [{ types: [] }, 'types'],
    [{ delimeter: ';' }, 'delimiter'],
    ['utf8', 'an object'],
    [null, 'an object'],
  ]) {
    assert.throws(() => writeFile(path, 2, options), coded('INVALID', path, cause));
    assert.throws(() => readFile(path, options), coded('INVALID', path, cause));
  }
  assert.equal(readFile(path), 1);
});

test('TOML keeps or refuses what its parser would change', () => {
  for (const literal of ['2023-02-29', '2024-04-31T10:00:00Z', '1e999', '0.123_456789012345678901'])
    assert.throws(() => read('toml', `a = 1\nb = [${literal}]`), coded('INVALID', 'line 2'));
  assert.deepEqual(read('toml', 'a = 1e999', { bigNumbers: 'string' }), { a: '1e999' });
  const fine = '2024-02-29T10:00:00.123456';
  assert.deepEqual(read('toml', `a = ${fine}\nb = ${fine.replace('T', ' ')}`), {
    a: fine,
    b: fine,
  });
  const harmless = `1e999 = "\\" 1e999" # 1e999\nx1e999 = '''\n' 1e999'''\nc = ""${'"'}" 1e999""${'"'}`;
  assert.deepEqual(read('toml', harmless), { '1e999': '" 1e999', x1e999: "' 1e999", c: '" 1e999' });
});

test('the name of a TOML table is never taken for a number or a date', () => {
  const long = '12345678901234567890123';
  const text = `[2024-02-30]\n[1e999]\r\n [[ 1.${long} ]]\na = [\n[1e999],\n]\n[2e999]\nb = 1e999`;
  assert.deepEqual(read('toml', text, { bigNumbers: 'string' }), {
    '2024-02-30': {},
    '1e999': {},
    1: { [long]: [{ a: [['1e999']] }] },
    '2e999': { b: '1e999' },
  });
  assert.deepEqual(read('toml', '[1e999]'), { '1e999': {} });
  assert.throws(() => read('toml', 'a = [\n[2024-02-30]\n]'), coded('INVALID', 'line 2'));
});

test('YAML loses no digits in any base, and writes exponents that version 1.1 reads', () => {
  const text = 'a: 0xFFFFFFFFFFFFFFFF';
  assert.throws(() => read('yaml', text), coded('INVALID', 'line 1', 'bigNumbers'));
  assert.deepEqual(read('yaml', text, { bigNumbers: 'bigint' }), { a: 2n ** 64n - 1n });
  const path = `${newPath()}.yaml`;
  writeFile(path, [1e-7, -1e21, 1.5e-7, 5]);
  assert.equal(fs.readFileSync(path, 'utf8'), '- 1.0e-7\n- -1.0e+21\n- 1.5e-7\n- 5\n');
  assert.throws(() => readFile(path, { bigNumbers: 'BigInt' }), coded('INVALID', path, 'bigint'));
});

test('INI keeps quotes that close before the end of a value', () => {
  assert.deepEqual(read('ini', 'run = "a b.exe" --in "c"'), { run: '"a b.exe" --in "c"' });
});

test('ordinary MessagePack with bytes for text is refused', () => {
  for (const hex of ['91a2fffe', '91c1'])
    assert.throws(() => read('msgpack', Buffer.from(hex, 'hex')), coded('INVALID', 'f.msgpack'));
  assert.deepEqual(read('msgpack', pack(['\ufffd'])), ['\ufffd']);
});

test('a URL as text never becomes a folder', () => {
  const path = `${newPath()}.json`;
  writeFile(pathToFileURL(path).href, 1);
  assert.equal(readFile(path), 1);
  assert.throws(() => readFile('s3://bucket/x.json'), coded('INVALID', 's3: URL'));
});

test.run();
