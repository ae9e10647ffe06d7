// Counts the primes below a limit. Kill it at any moment: the next start goes on from the last batch.
//
//   node docs/examples/long-job.js [limit]
import { persistentObject, storeOf } from 'perdure';

const BATCH = 100_000;
const limit = Number(process.argv[2] ?? 50_000_000);
if (!Number.isSafeInteger(limit) || limit < 0) {
  console.error('The limit must be a whole number, such as 1000000.');
  process.exit(1);
}

const progress = persistentObject(`.state/long-job/${limit}`, { next: 0, primes: 0 });
console.log(`Starting at ${progress.next}.`);

while (progress.next < limit) {
  const start = progress.next;
  const end = Math.min(start + BATCH, limit);
  let found = 0;
  for (let n = start; n < end; n++) if (isPrime(n)) found++;

  // One commit: a kill between two assignments would count a batch twice, or not at all.
  storeOf(progress).transaction(() => {
    if (progress.next !== start) return; // Another copy of this program was faster.
    progress.primes += found;
    progress.next = end;
  });
  console.log(`  ${progress.primes} below ${progress.next}`);
}
console.log(`There are ${progress.primes} primes below ${limit}.`);

function isPrime(n) {
  for (let divisor = 2; divisor * divisor <= n; divisor++) if (n % divisor === 0) return false;
  return n > 1;
}
