// The entry point of the worker thread. It holds the connections, so that a store's thread can
// block for an answer.
import { parentPort } from 'node:worker_threads';
import {
  CLOSE,
  type ConnectionSetup,
  type ReplyMessage,
  type RequestMessage,
  SharedCell,
} from './protocol.js';
import { WorkerConnection } from './worker-connection.js';

parentPort?.on('message', (connectionSetup: ConnectionSetup) => {
  const { calls, cells } = connectionSetup;
  const connection = new WorkerConnection(connectionSetup);
  calls.on('close', () => connection.close());
  calls.on('message', (message: RequestMessage | typeof CLOSE) => {
    if (message === CLOSE) return calls.close();
    const { ticket, request } = message;
    void connection.serve(request).then((reply) => {
      calls.postMessage({ ticket, reply } satisfies ReplyMessage);
      Atomics.add(cells, SharedCell.replied, 1n);
      Atomics.notify(cells, SharedCell.replied);
    });
  });
});
