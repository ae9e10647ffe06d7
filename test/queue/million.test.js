// A queue of a million jobs, in processes whose heap is limited to 200 MiB. With ALL=1 it runs
// them all, and on PostgreSQL too, which takes minutes.
import assert from 'node:assert/strict';
import { test } from 'uvu';
import { startProcessWith } from '../support/children.js';
import { KINDS } from '../support/places.js';
import { only } from './support.js';

const JOBS = 1_000_000;
const DELAYED = 100_000;
const RUN = process.env.ALL ? JOBS - DELAYED : 10_000;

const run = (...job) => startProcessWith(['--max-old-space-size=200'], ...job).finish();

function fill({ open, openQueue }, place, jobs, delayed) {
  const queue = openQueue(open(place));
  for (let n = 0; n < jobs;) {
    queue.store.transaction(() => {
      for (const end = n + 20_000; n < end; n++)
        queue.add(
          { n, url: `https://example.com/${n}` },
          n < delayed ? { key: n, delay: 36e5 } : {},
        );
    });
  }
  queue.store.close();
}

async function work({ open, openQueue, say }, place, first, count) {
  const queue = openQueue(open(place));
  const stop = new AbortController();
  let next = first;
  const handler = ({ data }) => {
    if (data.n !== next++) process.exit(3);
    if (next === first + count) stop.abort();
  };
  await queue.work(handler, { concurrency: 100, signal: stop.signal });
  say(queue.counts());
}

for (const kind of process.env.ALL ? ['flock', 'postgres'] : ['flock']) {
  test(`a million jobs are added, opened and worked on (${kind})`, async () => {
    const place = await KINDS[kind]();
    await run(fill, place, JOBS, DELAYED);
    const expected = only({ waiting: JOBS - DELAYED - RUN, delayed: DELAYED, done: RUN });
    assert.deepEqual(await run(work, place, DELAYED, RUN), [expected]);
  });
}

test.run();
