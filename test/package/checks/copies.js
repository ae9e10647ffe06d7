import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join } from 'node:path';
import { NODE, ROOT } from '../project.js';

export default {
  async 'two copies in a thread are one, as are import and require'({ project, app }) {
    for (const [from, to] of [
      [app.file('node_modules/perdure'), 'second/node_modules/perdure'],
      [project.file('job.cjs'), 'second/job.cjs'],
    ])
      fs.cpSync(from, project.file(to), { recursive: true });
    // job.cjs passes the second copy's exports to work.cjs, which here compares them with the first copy's.
    const work =
      "module.exports = (all) => import('../perdure.mjs').then((first) => require('../copies.cjs')(first, all));";
    project.write('second/work.cjs', work);
    await project.expectOk(NODE, 'second/job.cjs');
  },

  async 'another build of the same version shares nothing'({ project }) {
    const other = project.file('other');
    for (const name of ['src', 'build', 'package.json', 'rollup.config.js', 'rollup.modules.js'])
      fs.cpSync(join(ROOT, name), join(other, name), { recursive: true });
    fs.appendFileSync(join(other, 'build/errors.js'), '\n// Changed.');
    const rollup = join(ROOT, 'node_modules/.bin/rollup');
    await project.run('sh', '-c', 'cd other && "$0" --config --silent', rollup);
    const script = "require('perdure').PerdureError === require('./other').PerdureError";
    assert.equal(await project.run(NODE, '--print', script), 'false\n');
  },
};
