import assert from 'node:assert/strict';
import { NODE } from '../project.js';

const [READ, WRITE, ADDONS] = ['--allow-fs-read=*', '--allow-fs-write=*', '--allow-addons'];

export async function checkPermissions({ project, app }, node = NODE) {
  const isOld = (await project.run(node, '--version')).startsWith('v20.');
  const model = ['--no-warnings', isOld ? '--experimental-permission' : '--permission'];
  const run = async (flags, where, options = {}) =>
    JSON.parse(await project.run(node, ...flags, 'permission.cjs', where, JSON.stringify(options)));
  const confined = (flags, ...rest) => run([...model, ...flags], ...rest);
  const [existing, fresh] = [`${project.path}-existing`, `${project.path}-fresh`];
  await run([], existing);
  const stored = ['new', 'new'];

  const readCode = [app.file('node_modules'), project.path].map((it) => `--allow-fs-read=${it}/*`);
  for (const options of [{}, { readOnly: true }]) {
    const { open } = await confined(readCode, existing, options);
    assert.ok(open.includes(`Start Node with --allow-fs-read=${existing}`), open);
  }
  const readStore = [...readCode, `--allow-fs-read=${existing}`];
  assert.deepEqual((await confined(readStore, existing, { readOnly: true })).read, stored);

  for (const where of [existing, fresh])
    assert.match((await confined([READ, ADDONS], where)).open, /Start Node with --allow-fs-write=/);

  const noAddons = /No file lock could be loaded .* Start Node with --allow-addons/;
  assert.match((await confined([READ, WRITE], fresh)).open, noAddons);
  assert.match((await confined([READ, WRITE], existing)).write, noAddons);

  // Current releases of Node refuse every fsync under the permission model.
  const noSync = /^PERDURE_WRITE_FAILED.* Nothing was committed\. No flag .* without --permission/;
  assert.match((await confined([READ, WRITE, ADDONS], fresh)).open, noSync);
  for (const durability of ['strict', 'relaxed']) {
    const { write, again } = await confined([READ, WRITE, ADDONS], existing, { durability });
    for (const outcome of [write, again]) assert.match(outcome, noSync);
  }
  assert.deepEqual((await run([], existing, { readOnly: true })).read, stored);

  const url = process.env.TEST_POSTGRES;
  if (!url) return;
  assert.match((await confined([READ], url)).open, /Start Node with --allow-worker/);
  assert.equal(typeof (await confined([READ, '--allow-worker'], url)).write, 'number');
}

export default { 'node --permission: each message names the flag': (it) => checkPermissions(it) };
