import assert from 'node:assert/strict';

/**
 * The rival pauses after taking the lock this often in one race, so an unfair lock fails instead of
 * hanging.
 */
export const MOST_TURNS = 200;
const MOST_STARVED_RACES = 4;

/**
 * Checks that a waiter gets a lock soon. `race` waits for the lock once, and returns how often a rival
 * took it meanwhile. In some series of `among` consecutive races, at least `least` must return `turns`
 * or less. The series need not start with the first race, because the scheduler may suspend a waiter
 * before it has queued, which is not the lock's fault.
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
