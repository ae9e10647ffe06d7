import assert from 'node:assert/strict';
import { isDeepStrictEqual } from 'node:util';
import { seeded } from '../support/index.js';
import { callers } from './callers.js';
import { SimulatedDisk } from './disk.js';
import { FAULTS } from './faults.js';
import { skipping, syncCalls } from './skipping.js';

/**
 * A `wrap` (see skipping.js) that skips the sync of a staged file, either only inside `publish` or
 * only outside it. One line of the source syncs all staged files, including intents, so skipping it
 * everywhere would not show which of them need the sync.
 */
export function skippingStagedSync({ insidePublish }) {
  const skip = skipping(syncCalls('disk').get('staged-file finish'));
  const isPublishing = () => callers(30).some((site) => site.getFunctionName() === 'publish');
  return (name, call) =>
    name === 'sync' && isPublishing() === insidePublish ? skip(name, call) : call;
}

/**
 * Writes each value in turn. At every disk call of every write, it tries a power cut and each fault.
 * `read` must then give the old value or the new, and only the new once the write has returned. Before
 * the first write, `read` must give undefined. Returns the number of states checked.
 */
export function checkReplacing({ write, read, values, wrap = (_name, call) => call }) {
  const random = seeded(1);
  let checked = 0;
  const check = (disk, allowed, when) => {
    const found = read(disk.mount().fs);
    assert.ok(
      allowed.some((value) => isDeepStrictEqual(found, value)),
      `${when}: ${JSON.stringify(found)}`,
    );
    checked++;
  };
  const cut = (disk, allowed, when) => {
    for (const percent of [0, 50, 50, 100]) check(disk.afterCut(random, percent), allowed, when);
  };
  const run = (disk, value, atCall) => {
    let count = 0;
    const writer = disk.mount();
    disk.hook = (process, name, args, call) =>
      process === writer
        ? atCall(count++, { process, name, args, call: wrap(name, call), random })
        : call(...args);
    write(writer.fs, value);
    return count;
  };
  const pass = (_, { call, args }) => call(...args);

  let base = new SimulatedDisk();
  for (const [index, value] of values.entries()) {
    const either = [values[index - 1], value];
    const disk = base.afterCut(random, 100);
    const calls = run(disk, value, (count, { name, args, call }) => {
      cut(disk, either, `a cut before call ${count}, ${name}`);
      return call(...args);
    });
    cut(disk, [value], 'a cut after the write');
    for (const kind of ['kill', 'ENOSPC', 'EIO']) {
      for (let target = 0; target < calls; target++) {
        const struck = base.afterCut(random, 100);
        const when = `${kind} at call ${target}`;
        let [allowed, hasStruck] = [[value], false];
        try {
          run(struck, value, (count, context) => {
            if (count !== target || !FAULTS[kind].applies(context.name, context.args))
              return pass(count, context);
            hasStruck = true;
            return FAULTS[kind].strike({ ...context, isFirst: true });
          });
        } catch (error) {
          assert.match(error.code, /^(PERDURE_(WRITE_FAILED|OUTCOME_UNKNOWN)|EIO|ESRCH)$/, error);
          allowed = either;
        }
        if (!hasStruck) continue;
        cut(struck, allowed, `a cut after ${when}`);
        check(struck, allowed, when);
        run(struck, value, pass);
        check(struck.afterCut(random, 0), [value], `a second write after ${when}`);
      }
    }
    base = disk;
  }
  return checked;
}
