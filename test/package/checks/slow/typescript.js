import fs from 'node:fs';
import { join } from 'node:path';
import { NODE, ROOT } from '../../project.js';

const TSC = join(ROOT, 'node_modules/typescript/bin/tsc');

const compiles = (files, flags) =>
  async function ({ project }) {
    for (const file of ['types.ts', 'types.cts'])
      fs.copyFileSync(project.file('types.mts'), project.file(file));
    // A class with private fields would be two types, if each kind of module had its own declarations.
    project.write(
      'both.mts',
      `import type { Store } from 'perdure';
      import { store } from './types.cjs';
      export const same: Store = store;`,
    );
    const common = '--noEmit --strict --types node --skipDefaultLibCheck';
    await project.run(NODE, TSC, ...`${common} ${flags} ${files}`.split(' '));
  };

export default {
  'TypeScript with module: nodenext and lib: esnext': compiles(
    'types.mts',
    '--module nodenext --target esnext --lib esnext',
  ),
  'TypeScript with module: node16 and lib: es2020, from both kinds of module': compiles(
    'types.mts types.cts both.mts',
    '--module node16 --target es2020 --lib es2020',
  ),
  'TypeScript with moduleResolution: node10': compiles(
    'types.ts',
    '--module commonjs --moduleResolution node10 --ignoreDeprecations 6.0 --target es2020 --lib es2020 --skipLibCheck',
  ),
};
