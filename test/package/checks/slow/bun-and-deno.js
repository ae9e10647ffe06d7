import assert from 'node:assert/strict';
import { Project } from '../../project.js';

const onRuntime = (name, ...flags) =>
  async function ({ tarball }) {
    const project = Project.apart(name);
    await project.install('--ignore-scripts', tarball, 'pg@8');
    const program = await project.fromCondaForge(name, name);
    for (const file of ['job.mjs', 'job.cjs']) await project.expectOk(program, ...flags, file);
    const printed = await project.run(program, ...flags, 'printing.mjs');
    assert.match(printed, /element[^]*member[^]*key[^]*nested[^]*nested[^]*nested/);
  };

export default { Bun: onRuntime('bun'), Deno: onRuntime('deno', 'run', '--allow-all') };
