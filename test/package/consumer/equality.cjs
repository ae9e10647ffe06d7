// Tests of `toEqual`, for both Jest and Vitest.
const fs = require('node:fs');

module.exports = function testEquality({ test, expect, diffOf }, { openStore }) {
  const store = openStore(fs.mkdtempSync('data-'));
  const entries = (last) => [
    ['a', { list: [1] }],
    ['b', last],
  ];
  const nested = (last) => new Map([['inner', new Map(entries(new Set([last])))]]);
  store.dict('holder').set('nested', nested('stored'));
  const cases = {
    dict: [store.dict('dict', { initial: entries('stored') }), (last) => new Map(entries(last))],
    set: [store.set('set', { initial: [1, 'stored'] }), (last) => new Set([1, last])],
    list: [store.list('list', { initial: [{ n: 1 }, 'stored'] }), (last) => [{ n: 1 }, last]],
    'nested map': [store.dict('holder').get('nested'), nested],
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
