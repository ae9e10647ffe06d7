import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'uvu';
import { syncAncestors, syncDirectory } from '../../../dist/storage/disk/directory-sync.js';
import { removeAll } from '../../../dist/storage/disk/sweep.js';
import { Shelf } from '../../../dist/files/shelf/shelf.js';
import { saveTreeOn } from '../../../dist/files/tree/tree.js';
import { SimulatedDisk, systemError } from '../../simulation/disk.js';
import { seeded, turn } from '../../support/index.js';

const DEEP = [...'abcdefg'];

function syncsIn(disk, step) {
  let count = 0;
  disk.hook = (_process, name, args, call) => {
    if (name.startsWith('sync')) count++;
    return call(...args);
  };
  step();
  return count;
}

test('a change takes no more syncs deep down than at the top, once the way there is durable', () => {
  const disk = new SimulatedDisk();
  const [maker, other] = [disk.mount().fs, disk.mount().fs];
  const entry = new Shelf(maker, '/shelf').entry(...DEEP).assign({ n: 0 });
  assert.equal(
    syncsIn(disk, () => entry.meta.n++),
    2,
  );
  // The maker of a folder may have died before it was durable.
  const found = new Shelf(other, '/shelf').entry(...DEEP);
  assert.deepEqual(
    [1, 2].map(() => syncsIn(disk, () => found.meta.n++)),
    [10, 2],
  );
  const [top, deep] = ['/tree', `/${DEEP.join('/')}/tree`].map((path) => {
    saveTreeOn(maker, path, 1);
    return syncsIn(disk, () => saveTreeOn(maker, path, 2));
  });
  assert.equal(deep, top);
});

for (const keepsTime of [true, false]) {
  test(`a folder that is made again with the same number is synced again (${keepsTime ? 'with' : 'without'} times of creation)`, () => {
    const disk = new SimulatedDisk();
    const other = disk.mount().fs;
    const { fs } = disk.mount();
    const details = (path) => fs.details(path) && { ...fs.details(path), createdNs: 0n };
    const entry = new Shelf(keepsTime ? fs : { ...fs, details }, '/shelf')
      .entry('a')
      .assign({ n: 1 });
    const { number } = disk.find('/shelf/a');
    removeAll(other, '/shelf/a');
    other.syncDirectory('/shelf');
    other.makeDirectory('/shelf/a');
    disk.find('/shelf/a').number = number;
    entry.meta.n = 2;
    const after = disk.afterCut(seeded(1), 0).mount().fs;
    assert.equal(new Shelf(after, '/shelf').entry('a').meta.n, 2);
  });
}

test('a folder that cannot be synced gives one warning, unless it is only on the way', async () => {
  const { fs } = new SimulatedDisk().mount();
  fs.makeDirectory('/a/b');
  const refusing = { ...fs, syncDirectory: () => assert.fail(systemError('EPERM')) };
  const warnings = [];
  process.removeAllListeners('warning').on('warning', (warning) => warnings.push(warning));
  syncAncestors(refusing, '/a/b');
  for (const path of ['/a/b', '/a']) syncDirectory(refusing, path);
  await once(process, 'warning');
  await turn();
  assert.deepEqual(
    warnings.map(({ code }) => code),
    ['PERDURE_NO_DIRECTORY_SYNC'],
  );
  assert.match(warnings[0].message, /\/a\/b cannot be synced \(EPERM\), so a power cut/);
});

test.run();
