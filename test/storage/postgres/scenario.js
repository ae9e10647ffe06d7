import { test } from 'uvu';
import { placeOn, sharedServer } from '../../support/postgres.js';
import { startNetwork } from './network.js';

/** Runs a test with a timeout that no stalled machine reaches. */
export const patiently = (body) => body(60_000);

/**
 * Registers a test. Its body gets a proxy as `network`, and one store as two places: `place` goes
 * through the proxy, and `direct` does not. `pace` chooses the timeout: `patiently`, or `waitingOut`
 * of clients.js.
 */
export function scenario(title, body, pace = patiently) {
  test(title, () =>
    pace(async (timeout) => {
      const server = await sharedServer();
      const network = await startNetwork(server);
      const direct = placeOn(server, { timeout: 60_000 });
      try {
        await body({ network, direct, place: { ...direct, url: network.url, timeout } });
      } finally {
        network.close();
      }
    }),
  );
}
