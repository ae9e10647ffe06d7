import fs from 'node:fs';
import { join } from 'node:path';
import { NODE, TOOLS } from '../project.js';

/** Runs the files of `consumer/vitest/` whose names start so. */
export function vitest(project, start, node = NODE) {
  const released = join(import.meta.dirname, '../stored/format-1/keyv');
  fs.cpSync(released, project.file('released-keyv'), { recursive: true });
  const main = join(TOOLS, 'node_modules/vitest/vitest.mjs');
  const patience = ['--testTimeout=120000', '--hookTimeout=120000'];
  return project.run(node, main, 'run', '--no-cache', ...patience, `vitest/${start}`);
}

export default {
  Vitest: ({ project }) => vitest(project, 'values'),
  'Keyv 5 and 6': ({ project }) => vitest(project, 'keyv'),
  'lodash, pino, Vue, Fastify, Keyv and got on live values': ({ project }) =>
    vitest(project, 'libraries'),
};
