// Given the exports of two copies of perdure, checks that they behave as one.
const assert = require('node:assert/strict');

module.exports = async function checkAsOne(first, second) {
  for (const [name, value] of Object.entries(first)) assert.equal(second[name], value, name);
  class Point {
    x = 1;
  }
  first.registerType({ name: 'Point', class: Point });
  const options = { lockTimeout: 1000 };
  const [ours, theirs] = [first, second].map((copy) => new copy.PersistentList('state', options));
  ours.transaction(() => theirs.push(new Point()));
  assert.deepEqual(second.toPlain(ours), [new Point()]);
  assert.equal(second.storeOf(ours[0]), ours.store);
  await assert.rejects(
    ours.store.withLock('lock', () => theirs.store.withLock('lock', () => {})),
    (error) => error instanceof first.PerdureError && /already holds/.test(error.message),
  );
  first.registerFormat({
    extensions: ['.shout'],
    encode: (text) => Buffer.from(text.toUpperCase()),
    decode: String,
  });
  second.writeFile('file.shout', 'quiet');
  assert.equal(second.readFile('file.shout'), 'QUIET');
  console.log('ok');
};
