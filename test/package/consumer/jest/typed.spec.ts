import { expect, test } from '@jest/globals';
import { PersistentDict } from 'perdure';
import { readFile, writeFile } from 'perdure/formats';

test('the types and the code of an entry point and of a subpath are found', () => {
  const dict = new PersistentDict<string, number>('state-ts-jest').set('a', 1);
  // @ts-expect-error The values are numbers.
  dict.set('b', 'two');
  writeFile('file.yaml', [...dict.values()]);
  expect(readFile('file.yaml')).toEqual([1, 'two']);
});
