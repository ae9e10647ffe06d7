import fs from 'node:fs';
import os from 'node:os';
import { join } from 'node:path';
import { median } from './tools.js';

const DOCS = join(import.meta.dirname, '../docs');

export const rounded = (value, digits = 3) =>
  value.toLocaleString('en', { maximumSignificantDigits: digits });

/** Computes each figure for every round and then takes the median, so a ratio never mixes two rounds. */
export function figuresOf(row, rounds) {
  return row.figures.map((figure) => {
    const values = rounds.map(figure.of);
    const value = median(values);
    const spell = (each) => (figure.unit ? `${rounded(each)} ${figure.unit}` : `${rounded(each)}x`);
    const { least = -Infinity, most = Infinity } = figure;
    return {
      ...figure,
      value,
      text: spell(value),
      range:
        values.length === 1
          ? 'one round'
          : `${rounded(Math.min(...values))} to ${rounded(Math.max(...values))}`,
      aim: 'least' in figure ? `≥ ${spell(least)}` : 'most' in figure ? `≤ ${spell(most)}` : '',
      isMet: value >= least && value <= most,
    };
  });
}

export function table(heads, lines) {
  return [heads, heads.map(() => '---'), ...lines]
    .map((cells) => `| ${cells.join(' | ')} |`)
    .join('\n');
}

export function targetTable(results) {
  const lines = results.flatMap(({ row, figures }) =>
    figures.map(({ label, text, range, aim, isMet }, i) => [
      i === 0 ? row.title : '',
      label,
      isMet ? text : `**${text}**`,
      range,
      aim,
    ]),
  );
  return table(['Workload', 'Against, or what', 'Median', 'All rounds', 'Aim'], lines);
}

/** Operations a second, for the workloads that several engines run. */
export function rawTable(results) {
  const names = {
    perdure: 'perdure',
    sqlite: 'SQLite',
    lmdb: 'LMDB',
    level: 'LevelDB',
    lowdb: 'lowdb',
  };
  const cell = (rounds, name) =>
    rounds[0][name] ? rounded(median(rounds.map((round) => round[name].perSecond))) : '';
  const lines = results
    .filter(({ row }) => row.isCompared)
    .map(({ row, rounds }) => [row.title, ...Object.keys(names).map((name) => cell(rounds, name))]);
  return table(['Operations a second', ...Object.values(names)], lines);
}

export function hardware(rounds) {
  const memory = `${Math.round(os.totalmem() / 2 ** 30)} GiB`;
  const machine = `${os.availableParallelism()} cores of ${os.cpus()[0].model.trim()}, ${memory}, ${os.type()}`;
  return `Up to ${rounds} rounds on ${machine}, Node ${process.versions.node}.`;
}

export function writeDoc(name, text) {
  fs.writeFileSync(join(DOCS, name), text);
}

/** Replaces what lies between `<!-- name -->` and `<!-- /name -->` in the page on performance. */
export function replaceSection(name, text) {
  const page = fs.readFileSync(join(DOCS, 'performance.md'), 'utf8');
  const [start, end] = [`<!-- ${name} -->`, `<!-- /${name} -->`];
  writeDoc(
    'performance.md',
    `${page.split(start)[0]}${start}\n\n${text}\n\n${end}${page.split(end)[1]}`,
  );
}
