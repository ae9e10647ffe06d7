// Connections that are cut, and clients that die or freeze.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { test } from 'uvu';
import { startProcess } from '../../support/children.js';
import { coded, newPath, seeded } from '../../support/index.js';
import { open } from '../../support/places.js';
import { placeOn, sharedServer } from '../../support/postgres.js';
import { listAt, sessionsOf, startClient, startWriters, waitingOut } from './clients.js';
import { CUTS } from './network.js';
import { patiently, scenario } from './scenario.js';

const server = await sharedServer();

const pushCut = ({ list }) => list.push('cut');
const pushNext = ({ list }) => list.push('next');

for (const [when, cut] of Object.entries(CUTS)) {
  scenario(
    `a commit whose connection is cut ${when} lands once`,
    async ({ network, place, direct }) => {
      const client = await startClient(place, [pushCut, pushNext]);
      network.atCommit = cut;
      assert.deepEqual([await client.step(), network.atCommit], [1, undefined]);
      assert.equal(await client.step(), 2);
      assert.deepEqual(listAt(direct), ['cut', 'next']);
    },
    when.includes('silence') ? waitingOut : patiently,
  );
}

/** Cuts the client's next commit, and keeps the client out. */
async function shutOut(network, client, when) {
  await new Promise((resolve) => {
    network.atCommit = (near, far, bytes) => {
      network.isOpen = false;
      far.on('close', resolve);
      CUTS[when](near, far, bytes);
    };
    client.resume();
  });
}

for (const when of ['before', 'after']) {
  for (const compactions of [0, 3]) {
    const title = `a client learns the fate of a commit cut ${when}, past others' writes and ${compactions} compactions`;
    scenario(title, async ({ network, place, direct }) => {
      const client = await startClient(place, [
        pushCut,
        ({ list }) => (list.push('next'), [...list]),
      ]);
      await shutOut(network, client, when);
      const other = open(direct);
      other.list('l').push('other');
      for (let i = 0; i < compactions; i++) await other.compact(other.list('noise').push(i));
      other.close();
      network.isOpen = true;
      const expected = [...(when === 'after' ? ['cut'] : []), 'other', 'next'];
      assert.equal(await client.next(), when === 'after' ? 1 : 'PERDURE_WRITE_FAILED');
      assert.deepEqual([await client.step(), listAt(direct)], [expected, expected]);
    });
  }
}

scenario(
  'a commit is not sent again if its attachment has been removed meanwhile',
  async ({ network, place, direct }) => {
    const other = open(direct);
    const client = await startClient(place, [({ store, list }) => list.push(store.attach('new'))]);
    await shutOut(network, client, 'before');
    while ((await sessionsOf(server, client)) > 0) await sleep(10);
    await other.compact();
    other.close();
    network.isOpen = true;
    assert.deepEqual([await client.next(), listAt(direct)], ['PERDURE_WRITE_FAILED', []]);
  },
);

scenario(
  'a commit that cannot be asked about is unknown, and ends writing',
  async ({ network, place, direct }) => {
    const client = await startClient(place, [pushCut, pushNext]);
    await shutOut(network, client, 'after');
    assert.equal(await client.next(), 'PERDURE_OUTCOME_UNKNOWN');
    network.isOpen = true;
    assert.equal(await client.step(), 'PERDURE_OUTCOME_UNKNOWN');
    assert.deepEqual(listAt(direct), ['cut']);
  },
  waitingOut,
);

scenario(
  'a transaction that has lost its lock commits only if nobody wrote',
  async ({ network, place, direct }) => {
    const slow = ({ store, list, say, pause }) =>
      store.transaction(() => (say('inside'), pause(), list.push(list.length)));
    const client = await startClient(place, [slow, slow]);
    await client.step();
    network.cutAll();
    assert.equal(await client.step(), 1);
    await client.step();
    network.cutAll();
    const other = open(direct);
    other.list('l').push('other');
    other.close();
    assert.equal(await client.step(), 'PERDURE_WRITE_FAILED');
    assert.deepEqual(listAt(direct), [0, 'other']);
  },
);

scenario(
  'without a server reads go on, writes fail, and events resume later',
  async ({ network, place, direct }) => {
    const client = await startClient(place, [
      ({ store, list }) => ((globalThis.file = store.attach(1)), list.push('early')),
      pushCut,
      ({ store }) => store.refresh(),
      () => globalThis.file.load(),
      async ({ list, sleep }) => (await sleep(1), [...list]),
      ({ store, list, say }) => (say('waiting'), store.waitFor(() => list[1])),
      pushNext,
    ]);
    await client.step();
    network.isOpen = false;
    network.cutAll();
    const outcomes = [
      await client.step(),
      await client.step(),
      await client.step(),
      await client.step(),
      await client.step(),
    ];
    assert.deepEqual(outcomes, [
      'PERDURE_WRITE_FAILED',
      'PERDURE_UNREACHABLE',
      'PERDURE_UNREACHABLE',
      ['early'],
      'waiting',
    ]);
    const other = open(direct);
    other.list('l').push('missed');
    other.close();
    network.isOpen = true;
    assert.deepEqual([await client.next(), await client.step()], ['missed', 3]);
  },
  waitingOut,
);

for (const harm of ['cutAll', 'silence']) {
  scenario(
    `the holder of a named lock learns that it is lost: ${harm}`,
    async ({ network, place, direct }) => {
      const hold = ({ store, say, require }) =>
        store.withLock('x', async (lost) => {
          say('held');
          await require('node:timers/promises')
            .setTimeout(1e9, 0, { signal: lost })
            .catch(() => {});
          return lost.reason.code;
        });
      const client = await startClient(place, [
        hold,
        ({ store }) => store.withLock('x', () => 'again'),
      ]);
      await client.step();
      const other = open(direct);
      await assert.rejects(
        other.withLock('x', assert.fail, { timeout: 0 }),
        coded('LOCK_TIMEOUT', String(client.pid)),
      );
      network[harm]();
      assert.equal(await client.next(), 'PERDURE_UNREACHABLE');
      assert.equal(await client.step(), 'again');
      other.close();
    },
    waitingOut,
  );
}

const LOCKED_WRITES = {
  write: ({ store, list }) => store.withLock('x', () => list.push({ n: 2 })),
  'late edit': ({ store, list, say, pause }) =>
    store.withLock('x', () => {
      const item = { n: 1 };
      list.push(item);
      pause(say('stored'));
      return item.n++;
    }),
};

for (const [kind, step] of Object.entries(LOCKED_WRITES)) {
  for (const when of ['before', 'during', 'on one side', 'after']) {
    const title = `a ${kind} in a named lock is not sent again without it, when cut ${when}`;
    scenario(title, async ({ network, place, direct }) => {
      const next = ({ list }) => list.push({ n: 'next' });
      const client = await startClient(place, [step, next], { lateEdits: 'save' });
      if (kind === 'late edit') await client.step();
      network.atCommit = CUTS[when];
      assert.equal(await client.step(), when === 'after' ? 1 : 'PERDURE_WRITE_FAILED');
      assert.equal(network.atCommit, undefined);
      await client.step();
      await client.finish();
      const before = kind === 'write' ? [] : [1];
      assert.deepEqual(
        listAt(direct, ({ n }) => n),
        [...(when === 'after' ? [2] : before), 'next'],
      );
    });
  }
}

scenario(
  'a write to another store asks whether the lock is still held',
  async ({ network, place }) => {
    const path = JSON.stringify(newPath());
    const client = await startClient(place, [
      `({ store, open, say, pause }) => {
        const other = open({ path: ${path} }).list('l');
        return store.withLock('x', () => (pause(say('held')), other.push(1)));
      }`,
    ]);
    await client.step();
    network.silence();
    assert.equal(await client.step(), 'PERDURE_WRITE_FAILED');
  },
  waitingOut,
);

test('a lock that was kept between writes is let go, although its client blocks', async () => {
  const place = placeOn(server);
  const burst = ({ list }) => [1, 2, 3].map((n) => list.push(n)).length;
  const client = await startClient(place, Array(21).fill(burst));
  const store = open(place, { lockTimeout: 60_000 });
  for (let round = 1; round <= 20; round++) {
    await client.step();
    assert.equal(store.list('l').push('other'), 4 * round);
  }
  await client.kill();
  store.close();
});

for (const signal of ['SIGKILL', 'SIGSTOP']) {
  const pace = signal === 'SIGKILL' ? patiently : waitingOut;
  test(`a client gets ${signal} while it holds the write lock`, () =>
    pace(async (timeout) => {
      const place = placeOn(server, { timeout: 60_000 });
      const store = open(place, { lockTimeout: signal === 'SIGKILL' ? 60_000 : 100 });
      const list = store.list('l');
      const holder = startProcess(
        ({ open, say, pause }, place) => {
          const store = open(place);
          store.transaction(() => (store.list('l').push('holder'), say('inside'), pause()));
        },
        { ...place, timeout },
      );
      await holder.next();
      holder.signal(signal);
      if (signal === 'SIGSTOP') {
        assert.throws(() => list.push('lost'), coded('LOCK_TIMEOUT', `perdure ${holder.pid}@`));
        // Freeze the holder for longer than its own timeout. It must still succeed when it continues.
        await sleep(timeout + 200);
        holder.signal('SIGCONT');
        holder.resume();
        await holder.finish();
      }
      list.push('next');
      assert.deepEqual([...list], signal === 'SIGKILL' ? ['next'] : ['holder', 'next']);
      store.close();
    }));
}

scenario(
  'three writers are cut again and again, and each is told the truth',
  async ({ network, place, direct }) => {
    const random = seeded(1);
    const writers = startWriters(place);
    await writers.progress();
    for (let round = 0; round < 12; round++) {
      const cut = CUTS[['before', 'during', 'sent', 'after'][random(4)]];
      await new Promise((resolve) => (network.atCommit = (...args) => resolve(cut(...args))));
      if (random(3) === 0) network.cutAll();
      await writers.progress();
    }
    await writers.audit(direct);
  },
);

test.run();
