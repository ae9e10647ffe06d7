// Skips each sync in turn, and expects the simulation to fail. That shows that every sync is needed,
// and that the simulation can detect a missing one.
import assert from 'node:assert/strict';
import { test } from 'uvu';
import { simulate, steps } from './campaign.js';
import { skipping, syncCalls } from './skipping.js';

// The stack traces of expected errors would take a tenth of the time.
Error.stackTraceLimit = 0;

const failedSyncs = (kind, name) => kind === 'EIO' && name === 'sync';
const LOST_SEAL = '0 commit, 0 compact, 1 commit, 1 commit, 1 cutPower, 0 look, 1 commit, 0 commit';

/** Random work rarely shows that these syncs are needed, so each gets a script, a fault or a first seed. */
const HINTS = {
  'journal-tail #adoptJournal': {
    script: steps('0 commit, 1 commit'),
    strikes: (kind, name) => kind === 'kill' && name === 'syncDirectory',
    from: 16,
  },
  'blobs create': { script: steps('0 attach') },
  'creation startCopy': { script: steps('0 commit, 0 backup, 0 finishSnapshots') },
  'directory-backend #confirmUnderLease': { script: steps('0 commit'), from: 11 },
  'directory-backend #rotate': { script: steps('0 commit, 0 commit, 0 compact'), from: 2 },
  'directory-backend #leaveMark': { script: steps('0 commit, 1 commit, 0 close'), from: 3 },
  'directory-backend syncInBackground': { from: 2 },
  'history #secureLatest': {
    script: steps('0 commit, 0 compact, 0 finishSnapshots, 1 compact'),
    strikes: (kind, name) => kind === 'kill' && name === 'syncDirectory',
    from: 3,
  },
  'journal-writer adopt': { script: steps('0 commit, 0 commit'), strikes: failedSyncs },
  'journal-writer adopt 2': { from: 1 },
  'journal-writer discardTail': {
    script: steps(
      '0 commit, 0 commit, 0 flush, 0 finishSyncs, 0 commit, 0 commit, 0 commit, 0 cutPower, 1 commit',
    ),
    from: 44,
  },
  'journal-writer secureSeal': { script: steps(LOST_SEAL), strikes: failedSyncs, from: 2 },
  'journal-writer secureSeal 2': { script: steps(LOST_SEAL), from: 29 },
  'syncer afterWrite 2': { script: steps('0 commit, 0 tick, 0 commit'), from: 2 },
  'syncer #start': { from: 2 },
  'syncer #sync': { from: 2 },
  'syncer finish': { script: steps('0 commit, 0 exit') },
  'value-files startIndex': {
    script: steps(Array(6).fill('0 commit').join(', ')),
    isBig: true,
    from: 1,
  },
};

const calls = syncCalls('disk', 'directory', 'store');
// This sync only shortens the final sync of a big file. The final sync is what makes the file safe.
calls.delete('publish append');
// If a power cut loses a beacon, the process id decides whether its holder is alive.
calls.delete('beacons #make');
// This sync protects the history, which only `verify` reads. The tests of `verify` show that it is needed.
calls.delete('history prune');
// These are skipped in the same way by the tests of the modules in `files/`, and of the Windows layer.
for (const name of calls.keys()) if (/^(replace|intent|windows) /.test(name)) calls.delete(name);

test('the search finds the calls', () => {
  for (const name of Object.keys(HINTS)) assert.ok(calls.has(name), name);
  assert.ok(calls.size > 20);
});

/** The seeds whose random work has passed with every sync in place. */
const sound = new Set();

for (const [name, call] of calls) {
  test(`without the sync in ${name}, the simulation finds a loss`, async () => {
    const options = { strikes: () => false, isBig: false, ...HINTS[name] };
    for (let seed = options.from ?? 0; seed < 400; seed++) {
      const failure = await simulate(seed, { ...options, wrap: skipping(call) }).catch((e) => e);
      if (!(failure instanceof Error)) continue;
      assert.match(
        failure.message,
        new RegExp(`^Seed ${seed} .*(lost|gone|never was|fork|damaged|missing|no store)`),
      );
      // The same work passes with the sync.
      if (options.script || !sound.has(seed)) await simulate(seed, options);
      if (!options.script) sound.add(seed);
      return;
    }
    assert.fail('no loss was found');
  });
}

test.run();
