// The entry point of the thread that holds connections, so that their users can wait synchronously.
import { parentPort } from 'node:worker_threads';
import { Connection } from './connection.js';
import { type Answer, Cell, CLOSE, type Introduction, type Question } from './protocol.js';

parentPort?.on('message', (introduction: Introduction) => {
  const { calls, cells } = introduction;
  const connection = new Connection(introduction);
  calls.on('close', () => connection.close());
  calls.on('message', (question: Question | typeof CLOSE) => {
    if (question === CLOSE) return calls.close();
    const { ticket, request } = question;
    void connection.serve(request).then((reply) => {
      calls.postMessage({ ticket, reply } satisfies Answer);
      Atomics.add(cells, Cell.replied, 1n);
      Atomics.notify(cells, Cell.replied);
    });
  });
});
