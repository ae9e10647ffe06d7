import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join } from 'node:path';
import { NODE, Project, tool, TOOLS } from '../../project.js';

export async function esbuild(project, entry, output) {
  const format = output.endsWith('.mjs') ? 'esm' : 'cjs';
  const flags = ['--bundle', '--platform=node', `--format=${format}`, `--outfile=${output}`];
  assert.equal(await project.run(tool('esbuild'), entry, ...flags, '--log-level=warning'), '');
}

async function tryEsbuild(project) {
  for (const entry of ['job.mjs', 'job.cjs']) {
    for (const output of ['out/esbuild.mjs', 'out/esbuild.cjs']) {
      await esbuild(project, entry, output);
      await project.expectOk(NODE, output);
    }
  }
}

function webpack(project, entry, output) {
  project.env.TEST_WEBPACK = join(TOOLS, 'node_modules/webpack');
  return project.expectOk(NODE, 'webpack.cjs', output, `./${entry}`);
}

export default {
  async 'esbuild and webpack under pnpm'({ tarball }) {
    const project = Project.apart('pnpm');
    const store = ['--store-dir=.store', '--cache-dir=.cache'];
    await project.run(tool('pnpm'), 'add', '--ignore-scripts', ...store, tarball, 'pg@8');
    // Another version of one of perdure's dependencies must not be taken for it.
    fs.mkdirSync(project.file('node_modules/yaml'));
    project.write('node_modules/yaml/index.js', 'throw new Error("This is the wrong yaml.");');
    await Promise.all([
      webpack(project, 'for-webpack.mjs', 'out/webpack.cjs'),
      tryEsbuild(project),
    ]);
    await project.expectOk(NODE, 'out/webpack.cjs');

    // The same bundle as a second copy, loaded before and after the installed one.
    const imports = ["import './out/webpack.cjs';", "import * as all from './perdure.mjs';"];
    for (const order of [imports, imports.toReversed()]) {
      fs.rmSync(project.file('state'), { recursive: true });
      const rest = "import check from './copies.cjs'; await check(all, globalThis.bundled);";
      project.write('both.mjs', [...order, rest].join('\n'));
      await project.expectOk(NODE, 'both.mjs');
    }
  },

  async 'a bundle that is moved needs only the packages that load on first use'({ project, app }) {
    const moved = Project.apart('moved-bundle');
    await esbuild(project, 'job.mjs', moved.file('bundle.mjs'));
    // The current directory has every package, and must not be searched.
    const { stderr } = await project.attempt(NODE, moved.file('bundle.mjs'));
    assert.match(stderr, /No file lock could be loaded.*Install perdure where the bundle runs/);

    const filter = (path) => !path.endsWith('node_modules/perdure');
    fs.cpSync(app.file('node_modules'), moved.file('node_modules'), { recursive: true, filter });
    moved.env.TEST_POSTGRES = '';
    await moved.expectOk(NODE, 'bundle.mjs');
    if (!process.env.TEST_POSTGRES) return;
    delete moved.env.TEST_POSTGRES;
    const refusal = await moved.attempt(NODE, 'bundle.mjs');
    assert.match(refusal.stderr, /perdure\/postgres starts a thread .* Install perdure \d/);
  },
};
