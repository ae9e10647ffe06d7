import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { readFile, writeFile } from 'perdure/formats';
import { test } from 'uvu';
import { decodeFile, describeFile, encodeFile } from '../../../dist/files/formats/registry.js';
import { coded, diskWith, newPath } from '../../support/index.js';
import { needs } from '../../support/needs.js';
import { PYTHON } from '../../support/programs.js';

const CLASSES = {
  int8: Int8Array,
  uint8: Uint8Array,
  int16: Int16Array,
  uint16: Uint16Array,
  int32: Int32Array,
  uint32: Uint32Array,
  int64: BigInt64Array,
  uint64: BigUint64Array,
  float32: Float32Array,
  float64: Float64Array,
};
const python = (...args) => spawnSync(PYTHON, ['-c', ...args], { encoding: 'utf8' });
const withNumPy = needs(test, 'numpy');
const counting = (Class) =>
  Class.from({ length: 24 }, (_, i) => (/Big/.test(Class.name) ? BigInt(i) : i));

const SCRIPT = `
import os, sys, numpy as np
os.chdir(sys.argv[1])
for name in sys.argv[2:]:
    wanted = np.arange(24, dtype=name).reshape(2, 3, 4)
    ours = np.load(name + '.npy')
    assert ours.dtype == wanted.dtype and np.array_equal(ours, wanted), name
    np.save(name + '-c', wanted)
    np.save(name + '-fortran', np.asfortranarray(wanted))
    np.save(name + '-big', np.asfortranarray(wanted.astype(wanted.dtype.newbyteorder('>'))))
    with open(name + '-v3.npy', 'wb') as file:
        np.lib.format.write_array(file, wanted, (3, 0))
assert np.load('bare.npy').tolist() == [2.0, 3.0] and np.load('one.npy').shape == ()
np.save('scalar', np.float64(1.5)); np.save('empty', np.zeros((0, 3))); np.save('bool', [True, False])
np.save('complex', [1j]); np.save('text', ['a']); np.save('pickle', [{}])
np.save('record', np.zeros(1, dtype=[('a', 'i4')]))
`;

withNumPy('NumPy reads ours, and we read NumPy’s', () => {
  const folder = newPath();
  const at = (name) => join(folder, `${name}.npy`);
  const shape = [2, 3, 4];
  for (const [name, Class] of Object.entries(CLASSES))
    writeFile(at(name), { data: counting(Class), shape });
  writeFile(at('bare'), Float32Array.of(1, 2, 3).subarray(1));
  writeFile(at('one'), { data: Int8Array.of(1), shape: [] });
  const { status, stderr } = python(SCRIPT, folder, ...Object.keys(CLASSES));
  assert.equal(status, 0, stderr);
  for (const [name, Class] of Object.entries(CLASSES)) {
    for (const form of ['c', 'fortran', 'big', 'v3']) {
      assert.deepEqual(readFile(at(`${name}-${form}`)), { data: counting(Class), shape });
    }
  }
  assert.deepEqual(readFile(at('scalar')), { data: Float64Array.of(1.5), shape: [] });
  assert.deepEqual(readFile(at('empty')), { data: Float64Array.of(), shape: [0, 3] });
  assert.deepEqual(readFile(at('bool')).data, Uint8Array.of(1, 0));
  for (const name of ['complex', 'text', 'pickle', 'record']) {
    assert.throws(() => readFile(at(name)), coded('INVALID', at(name), 'astype'));
  }
});

test('a header is checked against the size of its file', () => {
  const good = encodeFile('a.npy', new Int8Array(2)).toString('latin1');
  const read = (text) => () => decodeFile('a.npy', Buffer.from(text, 'latin1'));
  assert.throws(read(good.slice(0, -1)), coded('INVALID', 'cut short'));
  assert.throws(
    read(good.replace('(2,), }           ', '(999999999999,), }')),
    coded('INVALID', '999999999999'),
  );
  assert.throws(read('\x93NUMPY\x02\0\xff\xff\xff\xff'), coded('LIMIT', '10000 bytes'));
  assert.throws(read('PK'), coded('INVALID', 'numpy.save'));
  for (const value of [
    [1],
    { data: new Int8Array(2), shape: [3] },
    { data: new Int8Array(), unit: 'm' },
  ]) {
    assert.throws(() => encodeFile('a.npy', value), coded('UNSUPPORTED'));
  }
});

test('describing reads only the header', () => {
  const path = `${newPath()}.npy`;
  writeFile(path, { data: new Float32Array(1e5), shape: [100, 1000] });
  let total = 0;
  const disk = diskWith({ read: (real, ...args) => ((total += args[3]), real(...args)) });
  assert.deepEqual(describeFile(disk, path), {
    format: 'npy',
    type: 'Float32Array',
    shape: [100, 1000],
  });
  assert.ok(total < fs.statSync(path).size / 20);
});

test.run();
