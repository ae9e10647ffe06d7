import assert from 'node:assert/strict';
import { inspect, isDeepStrictEqual } from 'node:util';
import { seeded } from '../support/index.js';
import { SimulatedDisk } from './disk.js';
import { FAULTS } from './faults.js';

/**
 * Checks that `change` is atomic and durable. It runs once without a fault, with a power cut tried
 * after each change to the disk. It then runs once for each fault at each of its disk calls, with
 * power cuts tried after it has ended and, after a kill, during the next `read`. `read` must give
 * `before` or `after`, and only `after` once `change` has returned.
 *
 * `prepare` sets up the disk. `beside` runs before `change`, in another process that stays alive.
 * Throws if an outcome is wrong, and otherwise returns the number of outcomes checked.
 */
export function atEveryCall(
  { prepare, change, read, before, after, platform, beside, cuts = 12 },
  wrap = (_, call) => call,
  faults = ['kill', 'ENOSPC', 'EIO'],
) {
  const random = seeded(1);
  const start = new SimulatedDisk(platform);
  prepare(start.mount().fs);
  let checked = 0;
  // Kept and thrown later, since the code under test may catch what a hook throws.
  let failure;
  const expect = (disk, allowed, when) => {
    let found;
    try {
      found = read(disk.mount().fs);
    } catch (error) {
      found = error;
    }
    checked++;
    if (!allowed.some((each) => isDeepStrictEqual(each, found)))
      failure ??= `${when}: ${inspect(found, { depth: 9 })}`;
  };
  const cut = (disk, allowed, when) => {
    for (let i = 0; i < cuts && !failure; i++) {
      const left = disk.afterCut(random, [0, 50, 50, 75][i % 4]);
      expect(left, allowed, `a power cut ${when}`);
      if (left.wasCertain) break;
    }
  };
  const run = (kind, at) => {
    const disk = start.afterCut(random, 100);
    beside?.(disk.mount().fs);
    const when = kind ? `after ${kind} at call ${at}` : 'without a fault';
    let [calls, version] = [0, 0];
    disk.hook = (process, name, args, call) => {
      const fault = FAULTS[kind];
      const isFirst = calls++ === at;
      const strikes =
        (isFirst || (fault?.lasts && calls > at && isChanging)) && fault.applies(name, args);
      if (isFirst && !strikes) isIdle = true;
      if (strikes) return fault.strike({ process, name, args, call, random, isFirst });
      const result = wrap(name, call)(...args);
      const isNews = disk.version !== version && (!kind || (kind === 'kill' && !isChanging));
      version = disk.version;
      if (isNews && !isIdle) cut(disk, [before, after], `${when}, at ${name} ${args[0]}`);
      return result;
    };
    let [isChanging, isIdle, allowed] = [true, false, [after]];
    const writer = disk.mount();
    try {
      change(writer.fs);
    } catch (error) {
      if (!kind) throw error;
      allowed = [before, after];
    }
    isChanging = false;
    const count = calls;
    if (isIdle) return count;
    writer.kill();
    cut(disk, allowed, when);
    expect(disk, allowed, when);
    if (failure) assert.fail(failure);
    return count;
  };
  const calls = run();
  for (const kind of faults) for (let at = 0; at < calls; at++) run(kind, at);
  return checked;
}
