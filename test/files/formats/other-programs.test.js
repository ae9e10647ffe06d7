import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { readFile, writeFile } from 'perdure/formats';
import { test } from 'uvu';
import { decodeFile, encodeFile } from '../../../dist/files/formats/registry.js';
import { newPath } from '../../support/index.js';
import { needs } from '../../support/needs.js';
import { PYTHON } from '../../support/programs.js';

const read = (text, options) => decodeFile('t.csv', Buffer.from(text), options);
const written = (rows, options) => encodeFile('t.csv', rows, options).toString();

test('reads what pandas writes, and writes it back', () => {
  const rows = [
    { '': 0, loss: 0.5, ok: true, day: '2024-01-31', w: 1.234 },
    { '': 1, loss: null, ok: false, day: null, w: -Infinity },
  ];
  const plain = ',loss,ok,day,w\n0,0.5,True,2024-01-31,1.234\n1,,False,,-inf\n';
  const german = ';loss;ok;day;w\n0;0,5;True;2024-01-31;1,234\n1;;False;;-inf\n';
  for (const text of [plain, german, plain.replaceAll(',', '\t'), written(rows)]) {
    assert.deepEqual(read(text), rows, text);
  }
  // With its index, with numbers for names, and with NaN in the only column.
  for (const text of [',loss\n0,0.5\n', ',0,1\n0,0.5,2\n', 'loss\n0.5\n""\n-1.25\n']) {
    assert.equal(written(read(text)), text);
  }
  assert.deepEqual(read('loss\n0.5\n""\n'), [{ loss: 0.5 }, { loss: null }]);
});

test('reads what R writes, and writes it back', () => {
  const rows = [
    { '': 1, x: -1.5, name: 'NA', ok: true },
    { '': 2, x: null, name: null, ok: null },
  ];
  const csv = '"","x","name","ok"\n"1",-1.5,"NA",TRUE\n"2",NA,NA,NA\n';
  const csv2 = '"";"x";"name";"ok"\n"1";-1,5;"NA";TRUE\n"2";NA;NA;NA\n';
  const table = '"x" "name" "ok"\n"1" -1.5 "NA" TRUE\n"2" NA NA NA\n';
  const options = { missing: ['NA'] };
  for (const text of [csv, csv2, table, table.replaceAll(' ', '\t'), written(rows, options)]) {
    assert.deepEqual(read(text, options), rows, text);
  }
  assert.deepEqual(read('"x"\n"1" -1.5\n'), [{ '': 1, x: -1.5 }]);
  assert.equal(written(read(csv)), ',x,name,ok\n1,-1.5,NA,TRUE\n2,NA,NA,NA\n');
});

const SCRIPT = `
import csv, os, sys, msgpack
os.chdir(sys.argv[1])
value = msgpack.unpackb(open('ours.msgpack', 'rb').read())
expected = {'a': [1, -1.5, None, True, 'é'], 'ms': 1700000000000, 'id': 2**63, 'raw': b'x',
            'at': msgpack.Timestamp(1, 500000000)}
assert repr(value) == repr(expected), value
open('theirs.msgpack', 'wb').write(msgpack.packb(expected))
rows = list(csv.reader(open('ours.csv', encoding='utf-8-sig', newline='')))
assert rows == [['name', 'x'], ['Zoë "Z",\\nB', '-1.5'], ['', 'NA']], rows
with open('theirs.tsv', 'w', encoding='utf-8', newline='') as file:
    csv.writer(file, 'excel-tab').writerows(rows)
`;

const withPython = needs(test, 'pythonModules');

withPython("Python's msgpack and csv read our files, and we theirs", () => {
  const folder = newPath();
  const value = {
    a: [1, -1.5, null, true, 'é'],
    ms: 1_700_000_000_000,
    id: 2n ** 63n,
    raw: Buffer.from('x'),
    at: new Date(1500),
  };
  const rows = [
    { name: 'Zoë "Z",\nB', x: '-1.5' },
    { name: null, x: 'NA' },
  ];
  writeFile(join(folder, 'ours.msgpack'), value);
  writeFile(join(folder, 'ours.csv'), rows, { bom: true, lineEnd: '\r\n' });
  const { status, stderr } = spawnSync(PYTHON, ['-c', SCRIPT, folder], { encoding: 'utf8' });
  assert.equal(status, 0, stderr);
  assert.deepEqual(readFile(join(folder, 'theirs.msgpack')), value);
  assert.deepEqual(readFile(join(folder, 'theirs.tsv')), rows);
});

test.run();
