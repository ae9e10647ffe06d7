import assert from 'node:assert/strict';
import { inspect } from 'node:util';
import { runProcess, startProcess } from '../../support/children.js';
import { open } from '../../support/places.js';

/** A query for the state that an earlier client may have left in a session. */
export const TRACES = `SELECT
  (SELECT array_agg(name::text ORDER BY name) FROM pg_settings
    WHERE source = 'session' AND name NOT IN ('application_name', 'client_encoding')) AS settings,
  coalesce(current_setting('perdure.session', true), '') AS token,
  (SELECT count(*) FROM pg_prepared_statements) AS statements,
  (SELECT count(*) FROM pg_listening_channels()) AS channels,
  (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()) AS locks`;

/**
 * Runs a test that waits for a timeout to expire. `body` gets a short timeout, to keep the test fast.
 * If the machine stalls for that long, steps that should succeed fail with one of the codes below. The
 * test then runs again with a long timeout, and that result counts.
 */
export const waitingOut = (body) =>
  body(1000).catch((error) => {
    if (!/UNREACHABLE|LOCK_TIMEOUT|WRITE_FAILED|OUTCOME_UNKNOWN/.test(inspect(error))) throw error;
    console.log(`Once more, with a long timeout, after: ${error.message}`);
    return body(15_000);
  });

/** Starts a process that runs the next of `steps` at each `step()`, and reports its result or error code. */
export async function startClient(place, steps, options = {}) {
  const client = startProcess(
    async (tools, place, options, steps) => {
      const store = tools.open(place, options);
      const list = store.list('l');
      tools.say('ready');
      for (const step of steps) {
        tools.pause();
        try {
          tools.say(await (0, eval)(step)({ ...tools, store, list }));
        } catch (error) {
          tools.say(error.code ?? error.stack);
        }
      }
    },
    place,
    options,
    steps.map(String),
  );
  await client.next();
  return Object.assign(client, { step: () => (client.resume(), client.next()) });
}

export function listAt(place, read = (item) => item) {
  const store = open(place, { readOnly: true });
  const items = Array.from(store.list('l'), (item) => read(item));
  store.close();
  return items;
}

/** How many connections a process has to a server. */
export async function sessionsOf(server, { pid }) {
  const text = 'SELECT FROM pg_stat_activity WHERE application_name LIKE $1';
  return (await server.sql(text, `perdure ${pid}@%`)).length;
}

/** Pushes numbered items until it is told to stop, and says of each whether it was acknowledged. */
function write({ open, say }, place, id) {
  const store = open(place);
  const [list, flags] = [store.list('l'), store.set('flags')];
  for (let n = 0; !flags.has('stop'); n++) {
    try {
      list.push(`${id} ${n}`);
      say([`${id} ${n}`, 'acknowledged']);
    } catch (error) {
      if (error.code !== 'PERDURE_WRITE_FAILED') throw error;
      say([`${id} ${n}`, 'refused']);
    }
  }
}

/** Three processes that write without pause. */
export function startWriters(place) {
  const writers = [1, 2, 3].map((id) => startProcess(write, place, id));
  return {
    /** Waits until each has had further commits acknowledged. */
    async progress() {
      for (const writer of writers) {
        const goal = writer.said.length + 10;
        while (writer.said.length < goal || writer.said.at(-1)[1] !== 'acknowledged')
          await writer.next();
      }
    },
    /** Checks that the store holds just the acknowledged commits, once each and in order. */
    async audit(direct) {
      // Use another process. A write would block this one, which may be relaying the lock holder's traffic.
      await runProcess(({ open }, place) => void open(place).set('flags').add('stop'), direct);
      const said = await Promise.all(writers.map((writer) => writer.finish()));
      const items = listAt(direct);
      said.forEach((outcomes, index) => {
        assert.deepEqual(
          items.filter((item) => item.startsWith(`${index + 1} `)),
          outcomes.filter(([, outcome]) => outcome === 'acknowledged').map(([item]) => item),
        );
      });
    },
  };
}
