// Which files hash-files.js hashes, and where it keeps its queue.
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { join, resolve } from 'node:path';
import { postgres } from 'perdure/postgres';

const STATE = resolve('.state');
const args = process.argv.slice(2);
const isUrl = (text) => /^postgres(ql)?:\/\//i.test(text);

// The workers get the URL in their environment, where other users cannot see its password.
if (!process.send) process.env.HASH_URL = args.find(isUrl) ?? '';
const url = process.env.HASH_URL;

// npm runs scripts in the package's root, and says in INIT_CWD where the command was typed.
const path = args.find((text) => !isUrl(text)) ?? resolve('node_modules');
const given = resolve(process.env.INIT_CWD ?? '', path);
if (!fs.existsSync(given) || !fs.statSync(given).isDirectory()) {
  console.error(`There is no folder at ${JSON.stringify(given)}. Give one: npm start -- FOLDER`);
  process.exit(1);
}
export const folder = fs.realpathSync(given);

// Each folder has a store of its own.
const key = createHash('sha256').update(folder).digest('hex').slice(0, 16);
export const where = url
  ? postgres(url, { name: `hash-files ${key}` })
  : join(STATE, 'hash-files', key);

/** The regular files below a folder. Links are not followed. */
export function* filesIn(path) {
  try {
    for (const entry of fs.readdirSync(path, { withFileTypes: true })) {
      const child = join(path, entry.name);
      if (entry.isFile()) yield child;
      else if (entry.isDirectory() && child !== STATE) yield* filesIn(child);
    }
  } catch {
    yield path; // A folder that cannot be listed is recorded as unreadable.
  }
}
