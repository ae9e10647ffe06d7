// A proxy on loopback that makes a server seem far away. It runs in a process of its own.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { start } from './tools.js';

/** Calls `use` with a URL for the server through which each round trip takes `roundTripMs` longer. */
export async function withDelay({ url, port }, roundTripMs, use) {
  const proxy = start('delay.js', 'serve', port, roundTripMs / 2);
  const delayed = new URL(url);
  delayed.port = await proxy.next();
  try {
    return await use(delayed.href);
  } finally {
    proxy.send('stop');
    await proxy.exit;
  }
}

/** Runs in the child process that `withDelay` starts. */
export async function serve(port, delayMs) {
  const listener = createServer({ noDelay: true }, (near) => {
    const far = connect({ host: '127.0.0.1', port, noDelay: true });
    relay(near, far, delayMs);
    relay(far, near, delayMs);
  });
  await once(listener.listen(0, '127.0.0.1'), 'listening');
  process.send(listener.address().port);
  await once(process, 'message');
  process.exit();
}

/** Timers with equal delays fire in the order in which they were set, so the bytes stay in order. */
function relay(from, to, delayMs) {
  from.on('data', (bytes) => setTimeout(() => to.write(bytes), delayMs));
  from.on('close', () => setTimeout(() => to.end(), delayMs));
  from.on('error', () => {});
}
