// Prints numbers from a counter that all runs of this program share. No number is ever handed out twice.
//
//   node docs/examples/counter.js [how many]
import { PersistentDict } from 'perdure';

const count = Number(process.argv[2] ?? 1);
if (!Number.isSafeInteger(count) || count < 0) {
  console.error('Say how many numbers to take, such as 10.');
  process.exit(1);
}

const counters = new PersistentDict('.state/counter');
for (let i = 0; i < count; i++) {
  // A get and then a set would let another process in between. An update does not.
  const ticket = counters.update('ticket', (last = 0) => last + 1);
  console.log(String(ticket));
}
