// Fails unless each part of src/ has enough of its branches covered. c8 cannot set a limit for each folder.
import { readFileSync } from 'node:fs';
import { relative, sep } from 'node:path';

/** The minimum branch coverage, in percent. `core` also counts `storage/` and `queue/`. */
const LIMITS = { core: 95, cli: 90, documents: 90, formats: 90, models: 90, shelf: 90, tree: 90 };
/** If the source maps are broken, c8 finds no branches and reports 100%. So a part must have this many. */
const LEAST_BRANCHES = 200;

const summary = JSON.parse(readFileSync('coverage/coverage-summary.json', 'utf8'));
delete summary.total;
for (const [part, limit] of Object.entries(LIMITS)) {
  let [covered, total] = [0, 0];
  for (const [path, { branches }] of Object.entries(summary)) {
    const [top, below] = relative('src', path).split(sep);
    const folder = top === 'files' ? below : top;
    if ((Object.hasOwn(LIMITS, folder) ? folder : 'core') !== part) continue;
    covered += branches.covered;
    total += branches.total;
  }
  const share = (100 * covered) / total;
  const isEnough = share >= limit && total >= LEAST_BRANCHES;
  const verdict = isEnough ? 'ok  ' : 'FAIL';
  console.log(`${verdict} ${part}: ${share.toFixed(2)}% of ${total} branches, and needs ${limit}%`);
  if (!isEnough) process.exitCode = 1;
}
