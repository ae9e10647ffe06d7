import assert from 'node:assert/strict';
import fs from 'node:fs';
import { basename, join } from 'node:path';
import { NODE, Project } from '../../project.js';

export default {
  async 'the files that @vercel/nft traces are enough, with either lock'({ project, app }) {
    const files = JSON.parse(await project.run(NODE, 'trace.cjs', 'job.mjs', app.path));
    const moved = Project.apart('traced');
    for (const file of files) fs.cpSync(app.file(file), moved.file(file));
    const job = join(basename(project.path), 'job.mjs');
    await moved.expectOk(NODE, job);
    assert.ok(files.some((file) => /fs-ext-extra-prebuilt.*\.node$/.test(file)));
    fs.rmSync(moved.file('node_modules/fs-ext-extra-prebuilt'), { recursive: true });
    await moved.expectOk(NODE, job);
  },
};
