import { pathToFileURL } from 'node:url';
import { NODE, Project, ROOT } from '../../project.js';

export default {
  async 'installed from a git URL'() {
    const project = Project.apart('git');
    await project.install(`git+${pathToFileURL(ROOT)}`, 'pg@8');
    for (const file of ['job.mjs', 'job.cjs']) await project.expectOk(NODE, file);
  },
};
