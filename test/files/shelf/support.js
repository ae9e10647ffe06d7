import fs from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { newPath, withSlashes } from '../../support/index.js';

export { allIn } from '../../support/index.js';

export const EXPERIMENTS = {
  levels: [
    'project',
    { name: 'site', prefix: 's_', optional: true },
    { name: 'kind', values: ['field', 'laboratory'], default: 'field' },
    { name: 'run', auto: 'counter' },
  ],
  attributes: { epochs: { type: 'number', required: true }, notes: { type: 'string' } },
  freeFolders: ['Documentation'],
};

/** Makes files without perdure. An object becomes JSON, and a name that ends in `/` a folder. */
export function byHand(files, root = newPath()) {
  fs.mkdirSync(root, { recursive: true });
  for (const [name, content] of Object.entries(files)) {
    const path = join(root, name);
    fs.mkdirSync(name.endsWith('/') ? path : dirname(path), { recursive: true });
    if (name.endsWith('/')) continue;
    const isRaw = typeof content === 'string' || Buffer.isBuffer(content);
    fs.writeFileSync(path, isRaw ? content : JSON.stringify(content));
  }
  return root;
}

export const textAt = (...parts) => fs.readFileSync(join(...parts), 'utf8');
export const namesOf = (entries) => [...entries].map((entry) => entry.names.join('/'));
export const problemsOf = (shelf) =>
  shelf
    .check()
    .map(({ path, problem }) => `${withSlashes(relative(shelf.path, path))}: ${problem}`);
