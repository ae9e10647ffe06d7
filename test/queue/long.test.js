// A long queue in processes with a small heap. With ALL=1, a million jobs are added and run under 200 MiB,
// which takes minutes. Otherwise both are a tenth of that.
import assert from 'node:assert/strict';
import { test } from 'uvu';
import { startProcessWith } from '../support/children.js';
import { onEachBackend } from '../support/places.js';
import { only } from './support.js';

const JOBS = process.env.ALL ? 1_000_000 : 100_000;
const DELAYED = JOBS / 10;
const RUN = process.env.ALL ? JOBS - DELAYED : 3000;
const FLAGS = [`--max-old-space-size=${JOBS / 5000}`, '--max-semi-space-size=4'];

const run = (...job) => startProcessWith(FLAGS, ...job).finish();

function fill({ open, openQueue }, place, jobs, delayed) {
  const queue = openQueue(open(place));
  for (let n = 0; n < jobs;) {
    queue.store.transaction(() => {
      for (const end = n + jobs / 100; n < end; n++)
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

onEachBackend(test, `${JOBS} jobs are added, opened and worked on`, async (place) => {
  await run(fill, place, JOBS, DELAYED);
  const expected = only({ waiting: JOBS - DELAYED - RUN, delayed: DELAYED, done: RUN });
  assert.deepEqual(await run(work, place, DELAYED, RUN), [expected]);
});

test.run();
