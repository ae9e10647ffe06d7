// `npm run bench -- [--rounds N] [--write] [WORKLOAD...]`. Each workload's latest rounds are kept
// in bench/.rounds/. With --write, tables and a chart of all of those replace the ones in docs/.
import fs from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { drawChart } from './chart.js';
import { figuresOf, hardware, rawTable, replaceSection, targetTable, writeDoc } from './report.js';
import { ROWS } from './rows.js';
import { apart, withFolder } from './tools.js';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { rounds: { type: 'string', default: '5' }, write: { type: 'boolean' } },
});

async function runRound({ module, workload, variants, isTogether }, number) {
  if (isTogether) return withFolder((path) => apart(module, workload, variants, path));
  const round = Object.fromEntries(variants.map((variant) => [variant, undefined]));
  // Each round starts with a different engine, so that the engines do not always run in the same order.
  for (let i = 0; i < variants.length; i++) {
    const variant = variants[(i + number) % variants.length];
    round[variant] = await withFolder((path) => apart(module, workload, variant, path));
  }
  return round;
}

const KEPT = join(import.meta.dirname, '.rounds');
const keptIn = ({ workload }) => join(KEPT, `${workload}.json`);

function resultOf(row) {
  const rounds = JSON.parse(fs.readFileSync(keptIn(row), 'utf8'));
  return { row, rounds, figures: figuresOf(row, rounds) };
}

const names = ROWS.map(({ workload }) => workload);
const unknown = positionals.find((name) => !names.includes(name));
if (unknown) throw new Error(`There is no workload ${unknown}. Choose from: ${names.join(' ')}`);
const chosen = ROWS.filter((row) => positionals.length === 0 || positionals.includes(row.workload));

fs.mkdirSync(KEPT, { recursive: true });
await withFolder(async (cache) => {
  process.env.BENCH_CACHE = cache;
  for (const row of chosen) {
    const rounds = [];
    while (rounds.length < (row.rounds ?? Number(values.rounds)))
      rounds.push(await runRound(row, rounds.length));
    fs.writeFileSync(keptIn(row), JSON.stringify(rounds));
    const figures = resultOf(row).figures.map(({ text, range }) => `${text} (${range})`);
    console.error(`${row.title}: ${figures.join(', ')}`);
  }
});

const results = (values.write ? ROWS : chosen).map(resultOf);
const sections = {
  targets: `${targetTable(results)}\n\n${hardware(values.rounds)}`,
  raw: rawTable(results),
};
console.log(Object.values(sections).join('\n\n'));
if (values.write) {
  for (const [name, text] of Object.entries(sections)) replaceSection(name, text);
  writeDoc('performance.svg', drawChart(results));
}
