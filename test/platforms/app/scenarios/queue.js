import assert from 'node:assert/strict';
import { openQueue } from 'perdure/queue';
import { ALL_LOCKS, options, range, startProcess, until, verify } from '../tools.js';

/** A worker. Its job number `hangsAt` never ends, so that a kill is sure to interrupt an active job. */
function work({ openQueue, options, say, sleep, stopped }, hangsAt) {
  const queue = openQueue('store', { ...options, attempts: Infinity });
  const results = queue.store.list('results');
  let count = 0;
  return queue.work(
    async (job) => {
      say(job.data);
      await (++count === hangsAt ? stopped() : sleep(Math.random() * 20));
      job.onDone(() => results.push(job.data));
    },
    { concurrency: 3, until: 'empty' },
  );
}

export default [
  {
    title: 'each result is recorded once, though workers are killed',
    locks: ALL_LOCKS,
    warnings: ['PERDURE_DISCARDED_TAIL'],
    async run() {
      const queue = openQueue('store', options);
      const add = (from) =>
        queue.store.transaction(() => range(30).forEach((i) => queue.add(from + i)));
      const started = [];
      for (const from of [0, 30]) {
        add(from);
        const victim = startProcess(work, 2);
        await victim.hear(5);
        started.push(...(await victim.kill()));
        await queue.store.compact();
      }
      add(60);
      const victim = startProcess(work, 1);
      await victim.hear();
      // One job stays with the victim, and the survivor must notice its death.
      const survivor = startProcess(work);
      await until(() => queue.counts().done === 89);
      started.push(...(await victim.kill()), ...(await survivor.finish()));
      assert.ok(started.length >= 93, 'each kill made a job run again');
      assert.deepEqual(
        [...queue.store.list('results')].sort((a, b) => a - b),
        range(90),
      );
      assert.deepEqual(queue.counts(), { waiting: 0, delayed: 0, active: 0, done: 90, failed: 0 });
      queue.close();
      verify('store');
    },
  },
];
