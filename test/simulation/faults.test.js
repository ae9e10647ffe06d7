import assert from 'node:assert/strict';
import { test } from 'uvu';
import { DeferredChunks } from '../../dist/core/state/index/deferred.js';
import { KeyIndex } from '../../dist/core/state/index/key-index.js';
import { FAULTS } from './faults.js';

/** An index of the key `mine`, loaded as from an index file. `onRead` runs while its buckets are read. */
function loadedIndex(onRead) {
  const index = new KeyIndex();
  index.add('mine');
  const columns = [];
  const saved = index.save((column) => columns.push(column));
  const [ends, buckets, bytes] = columns;
  const readAtOnce = [ends, new Uint8Array(0), bytes];
  const deferred = new DeferredChunks(buckets.length, [() => (onRead(), true)]);
  return KeyIndex.load(
    saved,
    () => readAtOnce.shift(),
    () => [buckets, deferred],
  );
}

test('a delayed lookup is not disturbed by the keys that other processes look up', () => {
  let delays = 0;
  const delay = () =>
    FAULTS.delay.strike({
      name: 'read',
      args: [0, Buffer.alloc(0)],
      letOthersWork: () => new KeyIndex().find('theirs'),
      call: () => delays++,
    });
  assert.equal(loadedIndex(delay).find('mine'), 0);
  assert.throws(() => loadedIndex(delay).add('mine'), /distinct keys/);
  assert.equal(delays, 2);
});

test.run();
