import assert from 'node:assert/strict';
import fs from 'node:fs';
import { test } from 'uvu';
import { openInput } from '../../dist/cli/streams.js';
import { shellWord } from '../../dist/storage/damage.js';
import { systemError } from '../support/index.js';

test("a path in a hint is quoted for the system's shells", () => {
  const paths = ['C:\\data\\store', "C:\\Ada's data\\a,b"];
  assert.deepEqual(
    paths.map((path) => shellWord(path, 'win32')),
    [paths[0], `"${paths[1]}"`],
  );
  assert.equal(shellWord("/Ada's data", 'darwin'), `'/Ada'\\''s data'`);
});

test('a pipe that cannot be described, and ends with an error, is read to its end', () => {
  const { fstatSync, readSync } = fs;
  const pieces = ['one', 'two'];
  fs.fstatSync = () => {
    throw systemError('EISDIR');
  };
  fs.readSync = (_, into) => {
    if (pieces.length === 0) throw systemError('EOF');
    return into.write(pieces.shift());
  };
  try {
    const { size, chunks } = openInput('-');
    assert.deepEqual([size, ...Array.from(chunks, String)], [0, 'one', 'two']);
  } finally {
    Object.assign(fs, { fstatSync, readSync });
  }
});

test.run();
