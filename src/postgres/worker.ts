// The entry point of the thread that holds connections, so that their users can wait synchronously.
import { parentPort } from 'node:worker_threads';
import { Connection } from './connection.js';
import { Cell, CLOSE, type Introduction, type Request } from './protocol.js';

parentPort?.on('message', (introduction: Introduction) => {
  const { calls, cells } = introduction;
  const connection = new Connection(introduction);
  calls.on('close', () => connection.close());
  calls.on('message', (request: Request | typeof CLOSE) => {
    if (request === CLOSE) return calls.close();
    void connection.serve(request).then((reply) => {
      calls.postMessage(reply);
      Atomics.add(cells, Cell.replied, 1n);
      Atomics.notify(cells, Cell.replied);
    });
  });
});
