// Three programs that were written for native collections: `node ported.mjs PROGRAM KIND ROUND`. KIND
// is `native`, `save` or `default`, and changes only the constructors. A native run does both rounds in
// one process. The other kinds do one round in each process.
import { once } from 'node:events';
import express from 'express';
import { PersistentDict, PersistentList, PersistentSet } from 'perdure';

const [program, kind, round] = process.argv.slice(2);
const warned = [];
const onWarning = ({ message }) => warned.push(message);
const options = { durability: 'relaxed', onWarning, ...(kind === 'save' && { lateEdits: 'save' }) };
const make = (Native, Class) => (name) =>
  kind === 'native' ? new Native() : new Class(`${kind}/${program}-${name}`, options);
const newMap = make(Map, PersistentDict);
const newArray = make(Array, PersistentList);
const newSet = make(Set, PersistentSet);

async function serve(app, use) {
  const server = app.listen(0, '127.0.0.1');
  await once(server, 'listening');
  await use(`http://127.0.0.1:${server.address().port}`);
  server.closeAllConnections();
  server.close();
}

const PROGRAMS = {
  crawler() {
    const [queue, seen, linkedFrom] = [newArray('queue'), newSet('seen'), newMap('result')];
    const linksOf = (n) => [2 * n + 1, 2 * n + 2, n * n].map((to) => `p${to % 120}`);
    const site = express().get('/p:n', ({ params }, reply) => reply.json(linksOf(+params.n)));
    const crawl = async (origin) => {
      if (seen.size === 0) (seen.add('p0'), queue.push('p0'));
      for (let left = 60; left > 0 && queue.length > 0; left--) {
        const page = queue.shift();
        for (const link of await (await fetch(`${origin}/${page}`)).json()) {
          let sources = linkedFrom.get(link);
          if (!sources) linkedFrom.set(link, (sources = []));
          sources.push(page);
          if (!seen.has(link)) (seen.add(link), queue.push(link));
        }
      }
    };
    return [linkedFrom, () => serve(site, crawl)];
  },

  'group-by'() {
    const groups = newMap('result');
    const group = (round) => {
      for (let id = 100 * round; id < 100 * (round + 1); id++) {
        const key = `g${id % (7 + 4 * round)}`;
        let group = groups.get(key);
        if (!group) groups.set(key, (group = { count: 0, items: [] }));
        group.count++;
        group.items.push({ id });
      }
    };
    return [groups, group];
  },

  sessions() {
    const sessions = newMap('result');
    const app = express().use((request, _reply, next) => {
      request.session = sessions.get(request.headers.cookie);
      if (!request.session) sessions.set(request.headers.cookie, (request.session = { visits: 0 }));
      request.session.visits++;
      next();
    });
    app.post('/:user', async ({ session, params }, reply) => {
      session.user = await Promise.resolve(params.user);
      reply.end();
    });
    app.get('/', ({ session }, reply) => reply.json(session.user ?? null));
    const visit = (round) => async (origin) => {
      for (let n = 0; n < 20 * (round + 1); n++) {
        const headers = { cookie: `s${n}` };
        if (n >= 20 * round) await fetch(`${origin}/user${n}`, { method: 'POST', headers });
        await (await fetch(origin, { headers })).json();
      }
    };
    return [sessions, (round) => serve(app, visit(round))];
  },
};

const [result, work] = PROGRAMS[program]();
for (const each of kind === 'native' ? [0, 1] : [Number(round)]) {
  await work(each);
  await new Promise(setImmediate);
  console.log(JSON.stringify({ entries: [...result], warned }));
}
// End with a kill, so that perdure cannot clean up before the next round.
if (kind !== 'native') process.stdout.write('', () => process.kill(process.pid, 'SIGKILL'));
