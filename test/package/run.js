// `npm run test:package [-- --all]`: uses the packed package from a project outside the checkout.
// With --all it is also installed from a git URL, and run on conda-forge's build of each
// supported Node, which takes micromamba.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';

const ROOT = join(import.meta.dirname, '../..');
const TOOLS = ['jest@30', 'esbuild@0', 'publint@0', '@arethetypeswrong/cli@0', '@types/node@20'];
const QUIET = ['--no-audit', '--no-fund', '--loglevel=error', '--include=dev'];
const FROM_CONDA_FORGE = ['--yes', '--quiet', '--override-channels', '--channel', 'conda-forge'];
const home = fs.mkdtempSync(join(tmpdir(), 'perdure-package-'));
process.on('exit', () => fs.rmSync(home, { recursive: true, force: true }));

/** Makes a project with these packages, and gives the function that runs a program in it. */
function project(name, ...packages) {
  const cwd = join(home, name);
  fs.cpSync(join(import.meta.dirname, 'consumer'), cwd, { recursive: true });
  fs.writeFileSync(join(cwd, 'package.json'), '{ "private": true }');
  const env = { ...process.env, NODE_V8_COVERAGE: '' };
  const run = (program, ...args) => {
    console.log(`${name}: ${[program, ...args].join(' ').replaceAll(home, '.')}`);
    try {
      return execFileSync(program, args, { cwd, env, encoding: 'utf8', stdio: 'pipe' });
    } catch ({ code, stdout, stderr }) {
      if (code === 'ENOENT') assert.fail(`${program} was not found. Install it, and try again.`);
      return assert.fail(stdout + stderr);
    }
  };
  run('npm', 'install', ...QUIET, ...packages);
  return run;
}

function runMainJob(run, node) {
  for (const file of ['job.mjs', 'job.cjs']) assert.equal(run(node, file), 'ok\n');
}

const packing = ['pack', '--ignore-scripts', '--loglevel=error', '--pack-destination', home];
execFileSync('npm', packing, { cwd: ROOT });
const tarball = join(home, fs.readdirSync(home)[0]);
const run = project('tarball', '--ignore-scripts', tarball, ...TOOLS);
const tool = (name, ...args) => run(join('node_modules/.bin', name), ...args);

runMainJob(run, process.execPath);
assert.match(tool('perdure', 'inspect', 'state-import'), /done/);
run(
  process.execPath,
  '--experimental-vm-modules',
  'node_modules/jest/bin/jest.js',
  '--testMatch=**/*.spec.*',
);
for (const [format, ending] of Object.entries({ esm: 'mjs', cjs: 'cjs' })) {
  const file = `bundle.${ending}`;
  tool(
    'esbuild',
    `job.${ending}`,
    '--bundle',
    '--platform=node',
    `--format=${format}`,
    `--outfile=${file}`,
  );
  assert.equal(run(process.execPath, file), 'ok\n');
}
for (const lib of ['es2020', 'esnext']) {
  const options = ['--noEmit', '--strict', '--module', 'nodenext', '--types', 'node'];
  const tsc = join(ROOT, 'node_modules/typescript/bin/tsc');
  run(process.execPath, tsc, ...options, '--target', lib, '--lib', lib, 'types.mts');
}
tool('publint', '--strict', tarball);
tool('attw', '--profile', 'esm-only', '--no-definitely-typed', tarball);

if (process.argv.includes('--all')) {
  runMainJob(project('git', `git+${pathToFileURL(ROOT)}`), process.execPath);
  for (const version of [20, 22, 24, 26]) {
    const prefix = join(home, `node${version}`);
    run('micromamba', 'create', ...FROM_CONDA_FORGE, '--prefix', prefix, `nodejs=${version}`);
    const node = join(prefix, 'bin/node');
    assert.match(run(node, '--version'), new RegExp(`^v${version}\\.`));
    runMainJob(run, node);
  }
}
console.log('The package works.');
