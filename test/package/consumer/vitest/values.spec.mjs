import { processError } from '@vitest/utils/error';
import { expect, test, vi } from 'vitest';
import testEquality from '../equality.cjs';
import useEverything from '../everything.cjs';
import * as perdure from '../perdure.mjs';

test('every entry point works', () => useEverything(perdure));

// Vitest adds the diff when it reports the error.
testEquality({ test, expect, diffOf: (error) => processError(error).diff }, perdure);

test('a module that registers a class can be loaded again, as in a hot reload', async () => {
  const { Point: Old } = await import('./point.mjs');
  const points = new perdure.PersistentList('state-points', { initial: [new Old()] });
  vi.resetModules();
  const { Point: New } = await import('./point.mjs');
  expect(New).not.toBe(Old);
  points.push(new Old(), new New());
  points.close();
  const read = new perdure.PersistentList('state-points');
  expect(read.map((point) => point instanceof New)).toEqual([true, true, true]);
});
