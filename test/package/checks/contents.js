import assert from 'node:assert/strict';
import fs from 'node:fs';
import { tool } from '../project.js';

export default {
  async 'publint and attw, in their strict profiles'({ project, tarball }) {
    assert.match(await project.run(tool('publint'), '--strict', tarball), /All good/);
    await project.run(tool('attw'), '--profile', 'strict', '--no-definitely-typed', tarball);
  },

  async "the package holds none of the checkout's stubs"({ app }) {
    const scripts = fs
      .readdirSync(app.file('node_modules/perdure/dist'), { recursive: true })
      .filter((name) => /\.(c?js|map)$/.test(name) && !/^(cli\/.*\.js|lib\/.*\.cjs)$/.test(name));
    const { exports } = JSON.parse(fs.readFileSync(app.file('node_modules/perdure/package.json')));
    const entryPoints = JSON.stringify(exports).match(/(?<=dist\/)[\w/]+\.c?js/g);
    assert.deepEqual(scripts.sort(), entryPoints.sort());
  },
};
