// The code of the first release, from git's history.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { newPath } from './index.js';
import { FIRST_RELEASE, ROOT } from './programs.js';

/**
 * Compiles the first release's `perdure` and `perdure/postgres`, without checking types. Returns the
 * URL from which to import that `perdure`.
 */
export function buildFirstRelease() {
  const ts = createRequire(import.meta.url)('typescript');
  const home = newPath();
  fs.mkdirSync(home);
  const archive = execFileSync('git', ['archive', FIRST_RELEASE, 'package.json', 'src'], {
    cwd: ROOT,
    maxBuffer: 1 << 26,
  });
  execFileSync('tar', ['-x'], { cwd: home, input: archive });
  fs.symlinkSync(join(ROOT, 'node_modules'), join(home, 'node_modules'), 'junction');
  const compilerOptions = { target: 'ES2023', module: 'ESNext', verbatimModuleSyntax: true };
  const files = new Set(
    ['index', 'postgres/index', 'postgres/worker'].map((name) => join(home, `src/${name}.js`)),
  );
  for (const file of files) {
    const source = fs.readFileSync(file.replace(/js$/, 'ts'), 'utf8');
    const { outputText } = ts.transpileModule(source, { compilerOptions });
    fs.writeFileSync(file, outputText);
    for (const [, name] of outputText.matchAll(/(?:from|import) '(\.[^']+)'/g))
      files.add(join(dirname(file), name));
  }
  return pathToFileURL(join(home, 'src/index.js')).href;
}
