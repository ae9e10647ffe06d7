import assert from 'node:assert/strict';

/** The rival pauses after this many turns in one race, so that an unfair lock fails and does not hang. */
export const MOST_TURNS = 200;
const MOST_STARVED_RACES = 4;

/**
 * `race` waits for a lock once, and gives how many turns a rival had meanwhile. Of `among` races in
 * a row, `least` must cost no more than `turns`. A waiter that the system sets aside before it can
 * queue loses a race to no fault of the lock, so the row may start late.
 */
export async function assertFair(race, { least, among, turns }) {
  const passedBy = [];
  const fairOnes = () => passedBy.slice(-among).filter((count) => count <= turns).length;
  while (passedBy.length < among || fairOnes() < least) {
    assert.ok(passedBy.length < 10 * among, String(passedBy));
    passedBy.push(await race());
    const starved = passedBy.filter((count) => count > MOST_TURNS / 2);
    assert.ok(starved.length <= MOST_STARVED_RACES, `starved for ${starved} turns`);
  }
}
