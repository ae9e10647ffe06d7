import assert from 'node:assert/strict';
import { isDeepStrictEqual } from 'node:util';
import { NODE } from '../project.js';

/** What a program prints before and after its restart. */
async function roundsOf(project, program, kind) {
  let printed = '';
  for (const round of kind === 'native' ? ['0'] : ['0', '1']) {
    const { stdout, stderr } = await project.attempt(NODE, 'ported.mjs', program, kind, round);
    assert.equal(stderr, '');
    printed += stdout;
  }
  return printed.trim().split('\n').map(JSON.parse);
}

async function check(project, program) {
  const [native, saving, copying] = await Promise.all(
    ['native', 'save', 'default'].map((kind) => roundsOf(project, program, kind)),
  );
  assert.deepEqual(saving, native);
  const got = new Map(copying[1].entries);
  const lost = native[1].entries.filter(([key, value]) => !isDeepStrictEqual(got.get(key), value));
  const named = copying
    .flatMap(({ warned }) => warned)
    .map((text) => /default\.(\w+)/.exec(text)[1]);
  assert.ok(lost.length > 10);
  assert.deepEqual(named.sort(), lost.map(([key]) => key).sort());
}

export default Object.fromEntries(
  ['crawler', 'group-by', 'sessions'].map((program) => [
    `The ${program} program gives the native result with 'save', and else names what it loses`,
    ({ project }) => check(project, program),
  ]),
);
