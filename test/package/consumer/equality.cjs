// Tests of `toEqual`, for both Jest and Vitest.
const fs = require('node:fs');

const newPath = () => fs.mkdtempSync('data-');

module.exports = function testEquality({ test, expect, diffOf }, perdure) {
  const { PersistentDict, PersistentList, PersistentSet } = perdure;
  const entries = (last) => [
    ['a', { list: [1] }],
    ['b', last],
  ];
  const nested = (last) => new Map([['inner', new Map(entries(new Set([last])))]]);
  const holder = new PersistentDict(newPath()).set('nested', nested('stored'));
  const cases = {
    dict: [
      new PersistentDict(newPath(), { initial: entries('stored') }),
      (last) => new Map(entries(last)),
    ],
    set: [new PersistentSet(newPath(), { initial: [1, 'stored'] }), (last) => new Set([1, last])],
    list: [
      new PersistentList(newPath(), { initial: [{ n: 1 }, 'stored'] }),
      (last) => [{ n: 1 }, last],
    ],
    'nested map': [holder.get('nested'), nested],
  };
  for (const [kind, [live, nativeWith]] of Object.entries(cases)) {
    test(`a ${kind} equals a native one with the same contents`, () => {
      expect(live).toEqual(nativeWith('stored'));
      expect(nativeWith('stored')).toEqual(live);
      expect({ live }).toEqual({ live: nativeWith('stored') });
    });

    test(`a ${kind} with other contents fails with a diff`, () => {
      let failure;
      try {
        expect(live).toEqual(nativeWith('wanted'));
      } catch (error) {
        failure = error;
      }
      expect(diffOf(failure)).toMatch(/^- .*"wanted"/m);
      expect(diffOf(failure)).toMatch(/^\+ .*"stored"/m);
      expect(nativeWith('wanted')).not.toEqual(live);
    });
  }
};
