import assert from 'node:assert/strict';
import fs from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import fc from 'fast-check';
import { test } from 'uvu';
import { nodeFileSystem } from '../../../dist/storage/disk/node-file-system.js';
import * as names from '../../../dist/storage/disk/names.js';
import { inStoredCase, listAsTyped } from '../../../dist/storage/disk/spelling.js';
import { SimulatedDisk } from '../../simulation/disk.js';
import { PLATFORMS } from '../../simulation/platforms.js';
import { coded, diskWith, newPath, systemError } from '../../support/index.js';

const { escapeName, findSegment, isStray, newSegment, SegmentAllocator, unescapeName } = names;
const PIECES = [...'aAéß./\\%~ #\0\n:2F\ud800', 'e\u0301', 'SS', 'CON', '%2F', '%~', '%uD800'];
const anyName = fc
  .array(fc.constantFrom(...PIECES, '@eaDir', '%~0123abcd'), { maxLength: 5 })
  .map((pieces) => pieces.join(''));

function folderWith(...segments) {
  const path = newPath();
  fs.mkdirSync(path);
  for (const segment of segments) fs.writeFileSync(join(path, segment), '');
  return path;
}

test('ordinary names stay as they are', () => {
  for (const name of [
    'Widget',
    'batch-1',
    'my notes.txt',
    'Zürich',
    '東京',
    '50%',
    'x'.repeat(250),
  ])
    assert.equal(escapeName(name), name);
});

test('any name becomes one harmless segment, and comes back', () => {
  const holds = (name) => {
    const segment = escapeName(name);
    assert.equal(unescapeName(segment), name);
    assert.equal(dirname(join('top', segment)), 'top');
    assert.doesNotMatch(segment, /[\p{Cc}\p{Cs}\\:]|[. ]$|^con(\.|$)/iu);
    assert.equal(isStray(segment), false);
  };
  fc.assert(fc.property(anyName, holds), { seed: 1, numRuns: 5000 });
});

test('siblings differ for a system that ignores case and Unicode form', () => {
  const holds = (all) => {
    const siblings = new SegmentAllocator();
    const segments = all.map((name) => siblings.add(name));
    assert.deepEqual(segments.map(unescapeName), all);
    const blind = segments.map((segment) => segment.normalize('NFC').toUpperCase());
    assert.equal(new Set(blind).size, all.length);
  };
  holds(['A', 'a', 'é', 'e\u0301', 'É', 'ß', 'SS', 'x.npy', 'X.npy']);
  fc.assert(fc.property(fc.uniqueArray(anyName, { maxLength: 30 }), holds), { seed: 1 });
});

test('a name that is too long is refused', () => {
  assert.throws(() => escapeName('é'.repeat(128)), coded('LIMIT', '256 bytes'));
});

test('names are found, be they escaped, twins or made by hand', () => {
  const folder = folderWith('A.txt', 'a%2Fb', '12:30', 'a%20b', '.hidden');
  const twin = newSegment(nodeFileSystem, folder, 'a.txt');
  assert.match(twin, /^a%~\w{8}\.txt$/);
  fs.writeFileSync(join(folder, twin), '');
  for (const segment of ['A.txt', twin, 'a%2Fb', '12:30', 'a%20b'])
    assert.equal(findSegment(nodeFileSystem, folder, unescapeName(segment)), segment);
  for (const name of ['..', '.', '', 'a%2Fb', '.hidden', `../${basename(folder)}`])
    assert.equal(findSegment(nodeFileSystem, folder, name), undefined);
});

test('a case-insensitive system does not pass a twin off as the name, whatever its real paths say', () => {
  for (const platform of Object.values(PLATFORMS)) {
    const disk = new SimulatedDisk(platform).mount().fs;
    for (const name of ['A', '\u0416', '\u00df\u0416', '7']) disk.makeDirectory(`/f/${name}`);
    for (const name of ['A', '\u0416', '\u00df\u0416', '7'])
      assert.equal(findSegment(disk, '/f', name), name);
    for (const name of ['a', '\u0436', '\u00df\u0436'])
      assert.equal(findSegment(disk, '/f', name), undefined, platform.name);
  }
});

test('a name is not found only because the disk remembers it from a twin that has been removed', () => {
  const folder = folderWith('other', 'データ');
  const stale = (call, path) => call(path.replace(/gone$/, 'other'));
  const disk = diskWith({ stat: stale, details: stale });
  // This name has no case, so it shows nothing about the disk.
  assert.equal(findSegment(disk, folder, 'データ'), 'データ');
  assert.equal(findSegment(disk, folder, 'gone'), undefined);
});

test('a folder that takes no new file still tells the two forms of an accent apart', () => {
  const forms = ['\u00e9', 'e\u0301'];
  for (const [platform, names] of [
    [undefined, forms],
    [PLATFORMS['macOS with APFS'], forms.toReversed()],
    [PLATFORMS['macOS with HFS+'], forms.slice(0, 1)],
  ]) {
    const { fs: disk } = new SimulatedDisk(platform).mount();
    const siblings = new SegmentAllocator();
    for (const name of names) disk.makeDirectory(`/f/${platform ? siblings.add(name) : name}`);
    const full = { ...disk, open: () => assert.fail(systemError('ENOSPC')) };
    const listed = listAsTyped(full, '/f').map(({ name }) => name);
    assert.deepEqual(listed.map(unescapeName), names);
    assert.deepEqual(
      names.map((name) => findSegment(full, '/f', name)),
      listed,
    );
  }
});

test('a twin that cannot be looked at does not hide a name', () => {
  const folder = folderWith('a');
  const stat = (call, path) =>
    path.endsWith('A') ? assert.fail(systemError('ELOOP')) : call(path);
  assert.equal(findSegment(diskWith({ stat }), folder, 'a'), 'a');
});

test('the short form that Windows gives a long name is not taken for a name', () => {
  const folder = folderWith('1234567890');
  const long = (call, path) => call(path.replace(/123456~1$/, '1234567890'));
  const disk = diskWith({ stat: long, realPath: long });
  assert.equal(findSegment(disk, folder, '123456~1'), undefined);
  assert.match(newSegment(disk, folder, '123456~1'), /^123456~1%~/);
});

test('a path gets the letter case of the disk where the system does not give it', () => {
  const on = (name) => {
    const disk = new SimulatedDisk(PLATFORMS[name]).mount().fs;
    disk.makeDirectory('/Data/データ/Runs');
    return inStoredCase(disk, resolve('/data/データ/RUNS/New'));
  };
  assert.equal(on('Linux with exFAT'), resolve('/Data/データ/Runs/New'));
  assert.equal(on('macOS with APFS'), resolve('/data/データ/RUNS/New'));
});

test('stray files are told from data', () => {
  for (const name of ['.DS_Store', '@eaDir', 'x.yml~', '._x.yml', '~$book.xlsx', 'Thumbs.db'])
    assert.equal(isStray(name), true, name);
  for (const name of ['x.yml', '#1', '@home', 'package.lock', 'perdure.md'])
    assert.equal(isStray(name), false, name);
});

test.run();
