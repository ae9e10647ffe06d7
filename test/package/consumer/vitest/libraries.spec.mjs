// Libraries that were written for native values, given persistent ones.
import { once } from 'node:events';
import fs from 'node:fs';
import { createServer } from 'node:http';
import Fastify from 'fastify';
import got from 'got';
import Keyv5 from 'keyv';
import Keyv6 from 'keyv6';
import _ from 'lodash';
import { PersistentDict, PersistentList, PersistentSet, storeOf, toPlain } from 'perdure';
import pino from 'pino';
import { expect, test } from 'vitest';
import { reactive } from 'vue';

const newPath = () => fs.mkdtempSync('data-');
/** What another process would read. */
const onDisk = (Collection, path) => toPlain(new Collection(path, { readOnly: true }));

test("lodash's cloneDeep gives ordinary copies", () => {
  const native = () => ({ list: [{ n: 1 }], dict: new Map([['k', { n: 1 }]]), set: new Set([1]) });
  const classes = { list: PersistentList, dict: PersistentDict, set: PersistentSet };
  const holder = _.mapValues(
    native(),
    (initial, kind) => new classes[kind](newPath(), { initial }),
  );
  for (const copy of [_.cloneDeep(holder), _.mapValues(holder, (each) => _.cloneDeep(each))]) {
    expect(copy).toStrictEqual(native());
    for (const each of Object.values(copy)) expect(() => storeOf(each)).toThrow(/live|store/);
    copy.list[0].n = copy.dict.get('k').n = 2;
    copy.list.push(2);
    copy.dict.set('other', 2);
    copy.set.add(2);
    expect(_.mapValues(holder, toPlain)).toStrictEqual(native());
  }
});

test('pino logs a stored error', () => {
  const path = newPath();
  const errors = new PersistentList(path, { initial: [new RangeError('too far')] });
  const lines = [];
  const logger = pino({}, { write: (line) => lines.push(JSON.parse(line)) });
  logger.error(errors[0]);
  logger.error({ err: errors[0] });
  const logged = { err: { type: 'RangeError', message: 'too far' } };
  expect(lines).toMatchObject([logged, logged]);
  expect(Object.getOwnPropertySymbols(onDisk(PersistentList, path)[0])).toEqual([]);
});

test("changes through Vue's reactive are saved", () => {
  const path = newPath();
  const list = reactive(new PersistentList(path, { initial: [3, 2] }));
  const steps = [
    [() => list.push(1), [3, 2, 1]],
    [() => list.sort(), [1, 2, 3]],
    [() => list.splice(1, 1, 7, 8), [1, 7, 8, 3]],
  ];
  for (const [step, result] of steps) {
    step();
    expect([onDisk(PersistentList, path), [...list]]).toEqual([result, result]);
  }
});

test("Fastify's request.query is stored as a plain object", async () => {
  const path = newPath();
  const queries = new PersistentList(path);
  const server = Fastify().get('/', (request) => ({ count: queries.push(request.query) }));
  expect((await server.inject('/?a=1&b=2&b=3')).json()).toEqual({ count: 1 });
  expect(onDisk(PersistentList, path)).toStrictEqual([{ a: '1', b: ['2', '3'] }]);
});

for (const [version, Keyv] of [
  [5, Keyv5],
  [6, Keyv6],
]) {
  test(`Keyv ${version} takes a dict as its store`, async () => {
    const path = newPath();
    const dict = new PersistentDict(path);
    const errors = [];
    const keyv = new Keyv({ store: dict, namespace: 'pages' }).on('error', (it) => errors.push(it));
    await keyv.set('a', { n: 1 }, 3_600_000);
    await keyv.setMany([{ key: 'b', value: 2 }]);
    await keyv.delete('b');
    dict.close();
    expect(errors).toEqual([]);
    const again = new Keyv({ store: new PersistentDict(path), namespace: 'pages' });
    expect([await again.get('a'), await again.has('b')]).toEqual([{ n: 1 }, false]);
    for await (const entry of again.iterator()) errors.push(entry);
    expect(errors).toEqual([['a', { n: 1 }]]);
    await again.clear();
    expect(onDisk(PersistentDict, path).size).toBe(0);
  });
}

test('got takes a dict as its cache', async ({ onTestFinished }) => {
  let requests = 0;
  const server = createServer((_, response) => {
    response.setHeader('cache-control', 'public, max-age=3600').end(`answer ${++requests}`);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  const [url, path] = [`http://127.0.0.1:${server.address().port}/`, newPath()];
  const cache = new PersistentDict(path);
  await got(url, { cache });
  await expect.poll(() => cache.size, { timeout: 60_000 }).toBe(1);
  cache.close();
  const { body, isFromCache } = await got(url, { cache: new PersistentDict(path) });
  expect([body, isFromCache, requests]).toEqual(['answer 1', true, 1]);
});
