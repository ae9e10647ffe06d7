// Opens a store, reads it and writes to it twice. Prints the outcome of each step as JSON.
const { openStore } = require('perdure');
const { postgres } = require('perdure/postgres');

const [where, options] = [process.argv[2], JSON.parse(process.argv[3])];
const outcomes = {};
function step(name, run) {
  try {
    outcomes[name] = run();
  } catch ({ code, message }) {
    outcomes[name] = `${code}: ${message}`;
  }
}

let store;
step(
  'open',
  () => void (store = openStore(where.includes('://') ? postgres(where) : where, options)),
);
if (store) {
  step('read', () => [...store.list('list')]);
  for (const name of ['write', 'again']) step(name, () => store.list('list').push('new'));
  step('close', () => store.close());
}
console.log(JSON.stringify(outcomes));
