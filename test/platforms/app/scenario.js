// Runs one scenario, given by its file and title, and prints `ok` if it passes. A scenario has a
// `title`, the `locks` to try it with, and `run`. It may set `only` to one kind of target (`windows` or
// `exfat`), and may list the `warnings` that it can cause. Any other warning fails it.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const [file, title] = process.argv.slice(2);
const { TEST_LOCKS, TEST_DISK = tmpdir() } = process.env;
const providers = { both: ['fs-ext', 'koffi'], leases: [] }[TEST_LOCKS] ?? [TEST_LOCKS];
const notes = fs.mkdtempSync(join(tmpdir(), 'notes-'));
process.env.TEST_NOTES = notes;
process.env.TEST_PROVIDER = providers[0] ?? 'none';
process.chdir(fs.mkdtempSync(join(TEST_DISK, 'scenario-')));
await import('./preload.cjs');

const { default: scenarios } = await import(`./scenarios/${file}`);
const { run, warnings = [] } = scenarios.find((scenario) => scenario.title === title);
await run();

const notesOf = (kind) => fs.readdirSync(notes).filter((name) => name.startsWith(`${kind}.`));
const loaded = new Set(notesOf('loaded').map((name) => name.split('.')[1]));
assert.deepEqual([...loaded].sort(), providers, `These providers were loaded: ${[...loaded]}`);
for (const name of notesOf('warning')) {
  assert.ok(warnings.includes(name.split('.')[1]), fs.readFileSync(join(notes, name), 'utf8'));
}
console.log('ok');
