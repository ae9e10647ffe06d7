import assert from 'node:assert/strict';
import { Project } from '../../project.js';
import { esbuild } from '../bundlers.js';
import { checkPermissions } from '../permission.js';
import { vitest } from '../vitest.js';

const onNode = (version) => async (context) => {
  const { project } = context;
  const node = await project.fromCondaForge(`nodejs=${version}`, 'node');
  assert.match(await project.run(node, '--version'), new RegExp(`^v${version}\\.`));
  await esbuild(project, 'job.mjs', 'bundle.mjs');
  for (const file of ['job.mjs', 'job.cjs', 'bundle.mjs']) await project.expectOk(node, file);
  await checkPermissions(context, node);
  await vitest(project, 'keyv', node);
};

const onRuntime = (name, ...flags) =>
  async function ({ tarball }) {
    const project = Project.apart(name);
    await project.install('--ignore-scripts', tarball, 'pg@8');
    const program = await project.fromCondaForge(name, name);
    for (const file of ['job.mjs', 'job.cjs']) await project.expectOk(program, ...flags, file);
    const printed = await project.run(program, ...flags, 'printing.mjs');
    assert.match(printed, /element[^]*member[^]*key[^]*nested[^]*nested[^]*nested/);
  };

export default {
  ...Object.fromEntries([20, 22, 24, 26].map((version) => [`Node ${version}`, onNode(version)])),
  Bun: onRuntime('bun'),
  Deno: onRuntime('deno', 'run', '--allow-all'),
};
