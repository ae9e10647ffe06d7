import { expect, jest, test } from '@jest/globals';
import { PersistentDict, PersistentList, toPlain } from 'perdure';

test('values from the sandbox are stored, also under fake timers', async () => {
  jest.useFakeTimers();
  const value = { at: new Date(5), tags: new Set(['a']), bytes: Buffer.of(1), list: [1] };
  const dict = new PersistentDict('state-jest', { durability: 'relaxed' });
  dict.set('k', value).get('k').list.push(2);
  await dict.store.withLock('lock', () => dict.store.flush());
  dict.close();
  const again = new PersistentDict('state-jest');
  expect(toPlain(again.get('k'))).toStrictEqual({ ...value, list: [1, 2] });
  expect(again.get('k').list).toEqual([1, 2]);
  expect(again).not.toEqual(new Map([['k', value]]));
  expect([...new PersistentList('state-jest-list', { initial: [1] })]).toEqual([1]);
});
