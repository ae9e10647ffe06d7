import assert from 'node:assert/strict';
import { esbuild } from './bundlers.js';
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

export default Object.fromEntries(
  [20, 22, 24, 26].map((version) => [`Node ${version}`, onNode(version)]),
);
