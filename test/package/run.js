// `npm run test:package [-- --all] [WORD...]`: uses the packed package with real tools, outside the
// checkout. Each file in checks/ exports an object that maps titles to checks. Those in checks/slow/
// run only with --all, and some of them need micromamba. With WORDs, only files whose path contains one
// of them run.
import fs from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { startServer } from '../support/postgres.js';
import { NEEDS } from '../support/needs.js';
import { POSTGRES } from '../support/programs.js';
import { HOME, Project, QUIETLY, ROOT, TOOLS } from './project.js';

const words = process.argv.slice(2).filter((word) => word !== '--all');
const files = fs
  .readdirSync(join(import.meta.dirname, 'checks'), { recursive: true })
  .filter((name) => name.endsWith('.js'))
  .filter((name) => process.argv.includes('--all') || !name.startsWith('slow'))
  .filter((name) => words.length === 0 || words.some((word) => name.includes(word)))
  .sort();

const tools = new Project(TOOLS, 'tools');
// Inside the tools' folder, so that the app's programs can import the tools' packages.
const app = new Project(join(TOOLS, 'app'));
const { version } = JSON.parse(fs.readFileSync(join(ROOT, 'package.json'), 'utf8'));
const tarball = join(HOME, `perdure-${version}.tgz`);

async function installPerdure() {
  await app.run('npm', 'pack', ROOT, '--ignore-scripts', '--pack-destination', HOME);
  await app.install('--ignore-scripts', tarball, 'pg@8');
}

const [server] = await Promise.all([
  POSTGRES && startServer(),
  tools.run('npm', 'ci', '--ignore-scripts', ...QUIETLY),
  installPerdure(),
]);
// Where this is set, the programs of consumer/ also use a store on that server.
process.env.TEST_POSTGRES = server ? server.url : '';

const checks = [];
for (const file of files) {
  const { default: byTitle } = await import(`./checks/${file}`);
  for (const [title, check] of Object.entries(byTitle)) checks.push({ title, check });
}
let [passed, failed, count] = [0, checks.length === 0 ? 1 : 0, 0];

async function work() {
  for (let next; (next = checks.shift());) {
    const start = performance.now();
    const project = new Project(app.file(`check-${count++}`));
    const [outcome] = await Promise.allSettled([next.check({ project, app, tarball })]);
    const hasPassed = outcome.status === 'fulfilled';
    const seconds = ((performance.now() - start) / 1000).toFixed(1);
    console.log(`${hasPassed ? 'ok  ' : 'FAIL'} ${next.title} (${seconds} s)`);
    if (hasPassed) passed++;
    else (failed++, console.log(outcome.reason));
  }
}

await Promise.all(Array.from({ length: Math.min(availableParallelism() + 1, 4) }, work));
if (!POSTGRES) {
  console.log(`Left out, the parts that need ${NEEDS.postgres.what}`);
  if (process.env.PERDURE_REQUIRE_PROGRAMS) failed++;
}
console.log(`${passed} passed, ${failed} failed`);
process.exitCode = failed === 0 ? 0 : 1;
