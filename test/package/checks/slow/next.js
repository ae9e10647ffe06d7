import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { join } from 'node:path';
import { until } from '../../../support/index.js';
import { closedPort } from '../../../support/postgres.js';
import { HOME, NODE, Project } from '../../project.js';

/** Starts a server of the app in consumer/app/, and visits its page and its route. */
async function visit(cwd, args) {
  const port = await closedPort();
  const env = { ...process.env, NEXT_TELEMETRY_DISABLED: '1', HOSTNAME: '127.0.0.1', PORT: port };
  const server = spawn(NODE, args, { cwd, env, stdio: ['ignore', 'ignore', 'inherit'] });
  const exit = once(server, 'exit');
  try {
    const page = await until(() => fetch(`http://127.0.0.1:${port}/visits`).catch(() => {}));
    assert.equal(page.status, 200);
    const route = await fetch(`http://127.0.0.1:${port}/api/job`, { method: 'POST' });
    assert.equal(await route.text(), '["page","route"]');
  } finally {
    server.kill('SIGKILL');
    await exit;
  }
}

export default {
  async 'Next.js in place, and standalone in another folder'({ tarball }) {
    const project = Project.apart('next');
    await project.install(
      '--ignore-scripts',
      tarball,
      'pg@8',
      'next@16',
      'react@19',
      'react-dom@19',
    );
    const next = project.file('node_modules/next/dist/bin/next');
    async function build(bundler, config) {
      project.write('next.config.js', `module.exports = ${JSON.stringify(config)};`);
      assert.doesNotMatch(await project.run(NODE, next, 'build', bundler), /warning/i);
    }

    for (const bundler of ['--turbopack', '--webpack']) {
      await build(bundler, {});
      await visit(project.path, [next, 'start', '--hostname', '127.0.0.1']);
      fs.rmSync(project.file('state-visits'), { recursive: true });

      await build(bundler, { output: 'standalone', serverExternalPackages: ['perdure'] });
      const moved = join(HOME, `standalone${bundler}`);
      fs.renameSync(project.file('.next/standalone'), moved);
      // Hide the project, so that the standalone server cannot load anything from it.
      fs.renameSync(project.path, `${project.path}-hidden`);
      await visit(moved, ['server.js']);
      // Simulates a Node version for which fs-ext has no binary, so that koffi provides the lock.
      for (const name of ['state-visits', 'node_modules/fs-ext-extra-prebuilt'])
        fs.rmSync(join(moved, name), { recursive: true });
      await visit(moved, ['server.js']);
      fs.renameSync(`${project.path}-hidden`, project.path);
    }
  },
};
