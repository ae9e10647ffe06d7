// The workers and readers of `bank.test.js`. Each runs until it is killed.
import assert from 'node:assert/strict';
import { toPlain } from 'perdure';
import { seeded, turn } from '../../support/index.js';

const ACCOUNTS = 6;
const OPENING_BALANCE = 1000;
const ITEMS = 12;

const numbers = (length) => Array.from({ length }, (_, i) => i);
const shelvesOf = (store) => [store.list('left'), store.list('right')];

/** A kill can leave a torn record. Any other warning is wrong, and goes to stderr, where the test sees it. */
function onWarning({ code, message }) {
  if (code !== 'PERDURE_DISCARDED_TAIL') console.error(message);
}

export function fill(store) {
  store.transaction(() => {
    for (const n of numbers(ACCOUNTS)) store.dict('accounts').set(n, { balance: OPENING_BALANCE });
    shelvesOf(store)[0].push(...numbers(ITEMS).map((id) => ({ id, moves: 0 })));
    store.list('ledger');
  });
}

/** Replays the ledger and checks that the collections match it, which shows that no commit is partial. */
export function audit(store) {
  const ledger = toPlain(store.list('ledger'));
  const balances = numbers(ACCOUNTS).map(() => OPENING_BALANCE);
  const shelves = [numbers(ITEMS).map((id) => ({ id, moves: 0 })), []];
  const counts = new Map();
  for (const line of ledger) {
    const [worker, count, from, to, amount, side] = line.split(' ').map(Number);
    assert.equal(count, (counts.get(worker) ?? 0) + 1, `lost or doubled before: ${line}`);
    counts.set(worker, count);
    balances[from] -= amount;
    balances[to] += amount;
    const { id, moves } = shelves[side].shift();
    shelves[1 - side].push({ id, moves: moves + 1 });
  }
  assert.deepEqual(
    [...store.dict('accounts').values()].map(({ balance }) => balance),
    balances,
  );
  assert.deepEqual(shelvesOf(store).map(toPlain), shelves);
  return { ledger, counts };
}

export async function work({ open, say }, place, durability, id, seed) {
  const random = seeded(seed);
  const store = open(place, { durability, onWarning });
  const [accounts, ledger, shelves] = [
    store.dict('accounts'),
    store.list('ledger'),
    shelvesOf(store),
  ];
  let compaction;
  for (let count = 1; ; count++) {
    store.transaction(() => {
      const [from, to, amount] = [random(ACCOUNTS), random(ACCOUNTS), 1 + random(50)];
      const side = random(ITEMS) < shelves[0].length ? 0 : 1;
      accounts.get(from).balance -= amount;
      const item = shelves[side].shift();
      shelves[1 - side].push(item);
      item.moves++;
      accounts.get(to).balance += amount;
      ledger.push([id, count, from, to, amount, side].join(' '));
    });
    say(count);
    if (random(20) === 0) compaction ??= store.compact().then(() => (compaction = undefined));
    if (random(4) === 0) await turn();
  }
}

/** A reader that keeps the store open, audits it after commits, and sometimes falls behind. */
export async function follow({ open, say, block }, place) {
  const store = open(place, { readOnly: true, onWarning });
  let heard = store.generation;
  store.subscribe(({ generation, changes }) => {
    assert.ok(changes[0].type === 'reset' ? generation > heard : generation === heard + 1);
    heard = generation;
  });
  for (let round = 0, seen = 0; ; round++) {
    seen = await store.waitFor(() => store.generation > seen && store.generation);
    assert.equal(audit(store).ledger.length + 1, store.generation);
    say(seen);
    block(round % 20 === 19 ? 200 : 2);
    await turn();
  }
}

/** Opens the store again and again, while its files come and go. */
export async function reopen({ open, say, sleep }, place) {
  for (let seen = 0; ; await sleep(2)) {
    const store = open(place, { readOnly: true, onWarning });
    assert.ok(store.generation >= seen, 'the store went back in time');
    seen = store.generation;
    assert.equal(audit(store).ledger.length + 1, seen);
    store.close();
    say(seen);
  }
}
