import assert from 'node:assert/strict';
import { readdirSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { openShelf } from 'perdure/shelf';
import { loadTree, saveTree } from 'perdure/tree';
import { test } from 'uvu';
import { openTreeOn, saveTreeOn } from '../../../dist/files/tree/tree.js';
import { SimulatedDisk } from '../../simulation/disk.js';
import { checkReplacing, skippingStagedSync } from '../../simulation/replacing.js';
import { skipping, syncCalls } from '../../simulation/skipping.js';
import { coded, diskWith, newPath, systemError } from '../../support/index.js';

const scenario = {
  write: (fs, value) => saveTreeOn(fs, '/a/t', value),
  read(fs) {
    try {
      return openTreeOn(fs, '/a/t').load();
    } catch (error) {
      if (error.code !== 'PERDURE_NOT_FOUND') throw error;
    }
  },
  values: [
    { a: 1, b: ['x'] },
    { a: 2, b: ['y'] },
  ],
};

test('a fault at any call leaves the old tree or the new', () => {
  assert.ok(checkReplacing(scenario) > 1000);
});

test('each sync is needed', () => {
  const wraps = [
    ...[...syncCalls('tree', 'formats')].map(([name, call]) => [name, skipping(call)]),
    ['staged-file finish', skippingStagedSync({ insidePublish: false })],
    ['replace makeFolder', skipping(syncCalls('disk').get('replace makeFolder'))],
  ];
  assert.equal(wraps.length, 3);
  for (const [name, wrap] of wraps) {
    const run = () => checkReplacing({ ...scenario, wrap });
    assert.throws(run, /a cut|is not a tree|holds no value|not JSON|missing|not UTF/, name);
  }
});

test('a save at any call of a load gives one whole value', () => {
  const { write, read, values } = scenario;
  for (let target = 0, count = 1; target < count; target++) {
    const disk = new SimulatedDisk();
    const [reader, writer] = [disk.mount(), disk.mount()];
    write(writer.fs, values[0]);
    count = 0;
    disk.hook = (process, _name, args, call) => {
      if (process === reader && count++ === target) write(writer.fs, values[1]);
      return call(...args);
    };
    const found = read(reader.fs);
    assert.ok(
      values.some((value) => isDeepStrictEqual(value, found)),
      JSON.stringify(found),
    );
  }
});

test('the next save removes what a killed one left', () => {
  const disk = new SimulatedDisk();
  disk.hook = (process, name, args, call) => (name === 'write' ? process.kill() : call(...args));
  assert.throws(() => scenario.write(disk.mount().fs, 1), /ESRCH/);
  disk.hook = (_process, _name, args, call) => call(...args);
  const { fs } = disk.mount();
  assert.ok(fs.list('/a').some((name) => name.endsWith('.tmp')));
  scenario.write(fs, 2);
  assert.deepEqual(fs.list('/a'), ['t']);
});

test('a shelf in the same folder does not sweep what an unfinished save needs', () => {
  const root = newPath();
  const path = join(root, 't');
  saveTree(path, 'old');
  const rename = (call, from, to) =>
    to === path ? assert.fail(systemError('EIO')) : call(from, to);
  assert.throws(() => saveTreeOn(diskWith({ rename }), path, 'new'), coded('OUTCOME_UNKNOWN'));
  for (const name of readdirSync(root)) utimesSync(join(root, name), 1000, 1000);
  openShelf(root).put('x.txt', '');
  assert.equal(loadTree(path), 'new');
});

test.run();
