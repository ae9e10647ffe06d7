import { rounded } from './report.js';
import { median } from './tools.js';

const PEERS = { lmdb: ['LMDB', '#0072b2'], sqlite: ['SQLite', '#e69f00'] };
const [WIDTH, ZERO, PER_DECADE, ROW, TOP] = [860, 560, 110, 44, 64];

const xOf = (ratio) => ZERO + PER_DECADE * Math.log10(ratio);
const text = (x, y, anchor, content) =>
  `<text x="${x.toFixed(1)}" y="${y}" text-anchor="${anchor}">${content}</text>`;

function bar(ratio, y, [name, colour]) {
  const x = xOf(Math.min(Math.max(ratio, 0.01), 100));
  const label = `${rounded(ratio, 2)}x ${name}`;
  return [
    `<rect x="${Math.min(x, ZERO).toFixed(1)}" y="${y}" width="${Math.abs(x - ZERO).toFixed(1)}" height="15" fill="${colour}"/>`,
    text(Math.max(x, ZERO) + 6, y + 12, 'start', label),
  ];
}

/** perdure's speed as a multiple of LMDB's and SQLite's, on a logarithmic scale. */
export function drawChart(results) {
  const compared = results.filter(({ row }) => row.isCompared);
  const height = TOP + ROW * compared.length + 8;
  const grid = [0.01, 0.1, 1, 10, 100].flatMap((ratio) => [
    `<path d="M${xOf(ratio)} ${TOP - 8}V${height - 8}" stroke="${ratio === 1 ? '#222' : '#ddd'}"/>`,
    text(xOf(ratio), TOP - 14, 'middle', `${ratio}x`),
  ]);
  const rows = compared.flatMap(({ row, rounds }, index) => {
    const y = TOP + ROW * index;
    const bars = Object.entries(PEERS).flatMap(([name, look], i) => {
      if (!rounds[0][name]) return [];
      return bar(
        median(rounds.map((round) => round.perdure.perSecond / round[name].perSecond)),
        y + 17 * i,
        look,
      );
    });
    return [text(16, y + 20, 'start', row.title), ...bars];
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH + 40} ${height}" font-family="sans-serif" font-size="13" fill="#222">`,
    '<rect width="100%" height="100%" fill="#fff"/>',
    text(
      16,
      24,
      'start',
      "perdure's speed as a multiple of each peer's: slower to the left, faster to the right",
    ),
    ...grid,
    ...rows,
    '</svg>\n',
  ].join('\n');
}
