import assert from 'node:assert/strict';
import fs from 'node:fs';
import { NODE, Project } from '../../project.js';

export default {
  async "Yarn's Plug'n'Play, by import and by require"({ project: beside, tarball }) {
    await beside.install('--ignore-scripts', '@yarnpkg/cli-dist@4');
    const yarn = beside.file('node_modules/.bin/yarn');
    const project = Project.apart('yarn');
    const registry = (await project.run('npm', 'config', 'get', 'registry')).trim();
    project.env = {
      YARN_NPM_REGISTRY_SERVER: registry,
      YARN_UNSAFE_HTTP_WHITELIST: new URL(registry).hostname,
      YARN_GLOBAL_FOLDER: project.file('.global'),
      YARN_ENABLE_SCRIPTS: '0',
    };
    await project.run(yarn, 'add', `perdure@file:${tarball}`, 'pg@8');
    assert.ok(!fs.existsSync(project.file('node_modules')));
    for (const file of ['job.cjs', 'job.mjs']) await project.expectOk(NODE, yarn, 'node', file);
  },
};
