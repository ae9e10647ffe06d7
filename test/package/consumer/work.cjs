// The main job in small: a worker is killed while it drains a queue, and its parent finishes.
module.exports = function work({ openStore }, { spawnSync }, path) {
  const store = openStore(path);
  const [queue, done] = [store.list('queue'), store.dict('done')];
  const takeOne = () => store.transaction(() => done.update(queue.shift(), (n = 0) => n + 1));
  if (process.argv[2] === 'worker') {
    for (let i = 0; i < 20; i++) takeOne();
    process.kill(process.pid, 'SIGKILL');
  }
  done.clear();
  queue.push(...Array(50).keys());
  spawnSync(process.execPath, [process.argv[1], 'worker']);
  store.refresh();
  const left = queue.length;
  while (queue.length > 0) takeOne();
  const isRight = left === 30 && done.size === 50 && [...done.values()].every((n) => n === 1);
  const yaml = store.attach({ isRight }, { name: 'result.yaml' });
  void store.withLock('print', () => console.log(yaml.load().isRight ? 'ok' : done));
};
