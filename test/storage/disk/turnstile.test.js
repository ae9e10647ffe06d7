import assert from 'node:assert/strict';
import { test } from 'uvu';
import { FileLock } from '../../../dist/storage/disk/lock.js';
import { BLOCKING, Turnstile } from '../../../dist/storage/disk/turnstile.js';
import { diskWith, newPath } from '../../support/index.js';

/** Real locks on a clock that moves only when someone sleeps. */
function scene() {
  const clock = { ms: 0, onSleep: () => {} };
  const sleep = (_, ms) => ((clock.ms += ms), clock.onSleep());
  const disk = diskWith({ now: () => clock.ms, sleep });
  const paths = [newPath(), newPath()];
  const party = () => {
    const [lock, gate] = paths.map((path) => new FileLock(disk, path));
    return { lock, gate, turnstile: new Turnstile(disk, lock, gate) };
  };
  return { clock, writer: party(), waiter: party() };
}

/** Has the writer commit for a tenth of a millisecond, and start again at once. */
function commit(clock, writer) {
  clock.ms += 0.1;
  writer.lock.release();
  assert.equal(writer.turnstile.acquire(Infinity), true);
}

/** Counts the writer's commits until a waiter, who looks only while the writer sleeps, is served. */
function commitsBeforeServed({ clock, writer, waiter }) {
  const attempts = waiter.turnstile.acquireSteps(Infinity, BLOCKING);
  let isServed = attempts.next().done;
  clock.onSleep = () => (isServed ||= attempts.next().done) && waiter.lock.release();
  let commits = 0;
  for (; !isServed && commits < 1000; commits++) commit(clock, writer);
  return commits;
}

test('a writer that relocks at once must soon let a waiter in', () => {
  const { clock, writer, waiter } = scene();
  writer.turnstile.acquire(0);
  for (let i = 0; i < 5; i++) assert.ok(commitsBeforeServed({ clock, writer, waiter }) <= 12);
});

test('a wait ends at its deadline, and leaves the gate free', () => {
  const { clock, writer, waiter } = scene();
  writer.turnstile.acquire(0);
  assert.deepEqual([waiter.turnstile.acquire(0), clock.ms], [false, 0]);
  assert.equal(waiter.turnstile.acquire(500), false);
  assert.ok(clock.ms >= 500 && clock.ms < 502, String(clock.ms));
  assert.equal(writer.gate.tryAcquire(), true);
});

test('a wait that is abandoned leaves the gate free', () => {
  const { writer, waiter } = scene();
  writer.turnstile.acquire(0);
  const attempts = waiter.turnstile.acquireSteps(Infinity, BLOCKING);
  attempts.next();
  assert.equal(writer.gate.tryAcquire(), false);
  attempts.return();
  assert.equal(writer.gate.tryAcquire(), true);
});

test('a waiter that is suspended at the gate holds a writer up only once', () => {
  const { clock, writer, waiter } = scene();
  waiter.gate.tryAcquire();
  assert.equal(writer.turnstile.acquire(Infinity), true);
  const firstMs = clock.ms;
  for (let i = 0; i < 100; i++) commit(clock, writer);
  assert.ok(clock.ms - firstMs < firstMs, `${firstMs} ms, then ${clock.ms}`);
  assert.ok(commitsBeforeServed({ clock, writer, waiter }) <= 12);
});

test('a free lock is taken at the deadline, whoever has the gate', () => {
  const { writer, waiter } = scene();
  waiter.gate.tryAcquire();
  assert.equal(writer.turnstile.acquire(0), true);
});

test.run();
