import assert from 'node:assert/strict';
import { NODE } from '../project.js';

export default {
  async 'Node, by import and by require, and the command'({ project, app }) {
    for (const file of ['job.mjs', 'job.cjs']) await project.expectOk(NODE, file);
    const command = app.file('node_modules/.bin/perdure');
    assert.match(await project.run(command, 'inspect', 'state'), /done/);
    assert.match(await project.run(command, '--version'), /^\d+\.\d+\.\d+/);
    // The commands for a shelf are loaded only when they are called.
    await project.run(command, 'shelf', 'init', 'shelf', '--levels', 'run');
  },
};
