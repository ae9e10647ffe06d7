// Finds the code blocks of Markdown pages, and runs them against this build.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { basename, join } from 'node:path';
import { KILLED_ITSELF } from '../support/children.js';
import { newPath, PATIENCE_MS } from '../support/index.js';
import { ROOT } from '../support/programs.js';

const BLOCK = /^( *)```(\w*).*\n([^]*?)^\1```/gm;

export function blocksIn(pages) {
  return pages.flatMap(({ page, text }) =>
    [...text.matchAll(BLOCK)].map(({ 2: language, 3: code, index }) => {
      const line = text.slice(0, index).split('\n').length;
      const stem = `${page.replaceAll('/', '-')}-${line}.${/^ *import /m.test(code) ? 'm' : 'c'}`;
      return { page, line, language, code, source: `${stem}${language[0]}s`, built: `${stem}js` };
    }),
  );
}

export const firstBlock = (blocks, name, language) =>
  blocks.find((block) => basename(block.page) === name && block.language === language);

export const isSample = ({ language }) => language === 'ts' || language === 'js';

// The samples find perdure as its users do, and any other package among the project's own.
export const project = join(newPath(), 'project');
fs.mkdirSync(join(project, 'node_modules'), { recursive: true });
fs.symlinkSync(ROOT, join(project, 'node_modules/perdure'), 'junction');
fs.symlinkSync(join(ROOT, 'node_modules'), join(project, '../node_modules'), 'junction');

export function node(args, cwd) {
  fs.mkdirSync(cwd, { recursive: true });
  const env = { ...process.env, FORCE_COLOR: '0' };
  return spawnSync(process.execPath, args, {
    cwd,
    env,
    encoding: 'utf8',
    timeout: 2 * PATIENCE_MS,
  });
}

export const run = (sample, cwd) => node([join(project, 'built', sample.built)], cwd);

/** Adds a test that type-checks and compiles the samples, and then one that runs each. */
export function testSamples(test, samples) {
  test('the samples pass a strict type check', () => {
    for (const { source, code } of samples) fs.writeFileSync(join(project, source), code);
    const compilerOptions = {
      strict: true,
      // Skips only TypeScript's own declarations. Those of perdure are checked.
      skipDefaultLibCheck: true,
      allowJs: true,
      checkJs: true,
      target: 'ES2023',
      module: 'NodeNext',
      types: ['node'],
      outDir: 'built',
    };
    const files = samples.map(({ source }) => source);
    fs.writeFileSync(join(project, 'tsconfig.json'), JSON.stringify({ compilerOptions, files }));
    const { status, stdout } = node([join(ROOT, 'node_modules/typescript/bin/tsc')], project);
    assert.equal(status, 0, stdout);
  });

  for (const sample of samples) {
    test(`the sample at ${sample.page}:${sample.line} runs`, () => {
      const { code } = sample;
      const { status, signal, stdout, stderr } = run(sample, newPath());
      const killsItself = code.includes("process.kill(process.pid, 'SIGKILL')");
      assert.equal(status ?? signal, killsItself ? KILLED_ITSELF : 0, stderr);
      for (const [, warning] of stderr.matchAll(/\[(PERDURE_\w+)\]/g)) {
        assert.ok(code.includes(warning), stderr);
      }
      const printed = stdout.split('\n');
      for (const [, line] of code.matchAll(/console\.log\(.* \/\/ => (.*)/g)) {
        assert.ok(printed.includes(line), `${line} is not next in:\n${stdout}`);
        printed.splice(0, printed.indexOf(line) + 1);
      }
    });
  }
}
