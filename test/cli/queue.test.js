import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { openQueue } from 'perdure/queue';
import { test } from 'uvu';
import { EMPTY, only, queueAt } from '../queue/support.js';
import { newPath, until } from '../support/index.js';
import { onEachBackend } from '../support/places.js';
import { fails, json, ok, start, storeOf } from './run.js';
import { startInThread } from './thread.js';

const argumentFor = ({ path, url, name }) => path ?? `${url}?store=${encodeURIComponent(name)}`;

onEachBackend(test, 'status, failed and retry show and mend a queue', async (place) => {
  class Secret {
    n = 1;
  }
  const queue = queueAt(place, { attempts: 1, types: [{ name: 'Secret', class: Secret }] });
  const store = argumentFor(place);
  const thrown = [
    Object.assign(new RangeError('too\n\x1b[2Jfar'), { code: 'E_FAR' }),
    { status: 500 },
    'x'.repeat(300),
  ];
  for (const data of [new Secret(), { url: '\x1b]0;title' }, undefined, 'fine']) queue.add(data);
  await queue.work(({ id }) => id > 3 || Promise.reject(thrown[id - 1]), EMPTY);
  queue.add('later', { delay: 3_600_000 });

  const counts = only({ delayed: 1, done: 1, failed: 3 });
  assert.deepEqual(json('queue', 'status', store), {
    name: 'default',
    ...counts,
    perSecond: null,
    secondsLeft: null,
  });
  assert.match(
    ok('queue', 'status', store),
    /^Queue default\n {2}\[#{24}-{6}\] 80% {2}4 of 5\n {2}0 waiting, 1 delayed, 0 active, 1 done, 3 failed\n {2}No job is due yet\.\n$/,
  );
  assert.deepEqual(ok('queue', 'failed', store).split('\n'), [
    'Job 1, after 1 attempt: RangeError: too\\u000a\\u001b[2Jfar',
    '  {"$instance":{"type":"Secret","fields":{"n":1}}}',
    'Job 2, after 1 attempt: {"status":500}',
    '  {"url":"\\u001b]0;title"}',
    `Job 3, after 1 attempt: ${'x'.repeat(200)}...`,
    '  {"$undefined":true}',
    '',
  ]);
  const [first, , third] = ok('--json', 'queue', 'failed', store)
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  const { name, message, code, stack } = thrown[0];
  assert.deepEqual([first.error, third.error], [{ name, message, code, stack }, thrown[2]]);

  fails(4, ['queue', 'retry', store, 2, 4], 'no failed job 4', 'nothing was changed');
  assert.equal(ok('queue', 'retry', store, 2, 2), 'Put 1 failed job back.\n');
  assert.deepEqual(json('queue', 'retry', store), { retried: 2 });
  assert.equal(ok('queue', 'failed', store), 'No job has failed.\n');
  queue.store.refresh();
  assert.deepEqual(queue.counts(), only({ waiting: 3, delayed: 1, done: 1 }));
  queue.close();
});

test('a command names the queues that there are, and creates none', () => {
  const path = storeOf((store) => ['mail', 'a:\nb'].forEach((name) => openQueue(store, { name })));
  assert.match(
    ok('queue', 'status', path),
    /^Queue mail\n[^]*No job is left\.\nQueue a:\\u000ab\n/,
  );
  assert.equal(json('queue', 'status', path, '--name', 'mail').name, 'mail');
  fails(2, ['queue', 'failed', path], 'Choose one with --name');
  fails(2, ['queue', 'retry', path, 'one'], 'whole number');
  fails(4, ['queue', 'retry', path, '--name', 'male'], "no queue 'male'", "'mail'");
  fails(4, ['queue', 'status', storeOf((store) => store.list('queue'))], 'holds no queue');
  fails(4, ['queue', 'retry', newPath()], 'no store');
});

test('status gives the rate and the time left of a running queue, and --watch follows it', async () => {
  const queue = openQueue(newPath(), { durability: 'relaxed' });
  const { location } = queue.store;
  queue.store.transaction(() => Array.from({ length: 20_000 }, (_, n) => queue.add(n)));
  const watching = start('queue', 'status', location, '--watch');
  await watching.until('20,000 waiting');
  const stop = new AbortController();
  const working = queue.work(() => sleep(10), { signal: stop.signal });
  const status = await until(async () => {
    const command = await startInThread(['--json', 'queue', 'status', location]);
    assert.equal(command.status, 0, command.stderr);
    return JSON.parse(command.stdout).perSecond > 0 && JSON.parse(command.stdout);
  });
  assert.ok(status.perSecond <= 125);
  assert.equal(status.secondsLeft, Math.ceil((status.waiting + status.active) / status.perSecond));
  await watching.until(' left');
  assert.match(watching.stdout, /\n {2}[\d.]+ jobs a second, about [\d,]+ (min|h) left\n/);
  assert.doesNotMatch(watching.stdout, /\p{Cc}\[/u);
  watching.child.kill('SIGINT');
  assert.equal(await watching.exit, 'SIGINT');
  stop.abort();
  await working;
  queue.close();
});

test.run();
