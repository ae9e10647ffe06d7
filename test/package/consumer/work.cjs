// A small version of perdure's typical use: a worker is killed while it works through a queue, and its
// parent finishes the work. This file does not `require` Node's modules, so that it can be bundled as
// an ES module.
const assert = process.getBuiltinModule('node:assert/strict');
const { spawnSync } = process.getBuiltinModule('node:child_process');
const useEverything = require('./everything.cjs');

module.exports = async function work(perdure) {
  const isWorker = process.argv[2] === 'worker';
  const store = perdure.openStore('state');
  const [queue, done] = [store.list('queue'), store.dict('done')];
  const takeOne = () => store.transaction(() => done.update(queue.shift(), (n = 0) => n + 1));
  if (isWorker) {
    for (let i = 0; i < 20; i++) takeOne();
    process.kill(process.pid, 'SIGKILL');
  }
  done.clear();
  queue.push(...Array(50).keys());
  const flags = globalThis.Deno ? ['run', '--allow-all'] : [];
  spawnSync(process.execPath, [...flags, process.argv[1], 'worker']);
  store.refresh();
  assert.equal(queue.length, 30);
  while (queue.length > 0) takeOne();
  assert.deepEqual([...done.values()], Array(50).fill(1));
  await useEverything(perdure);
  console.log('ok');
};
