// The ESLint rule against files that import each other in a circle. Imports of types count too.
import { importsOf, moduleAt, onEachImport } from './imports.js';

/** Cycles are allowed only within each of these groups, whose code is recursive because values nest. */
const RECURSIVE = [
  // Decoding a value makes tables, which decode their own fields when those are read.
  ['decode', 'decode-lazily', 'size-estimates', 'value-table'].map((name) => `core/state/${name}`),
  // The proxy of a container hands out the proxies of its children.
  ['array', 'array-methods', 'expose', 'keyed', 'object'].map((name) => `core/live/${name}`),
];

/** The shortest chain of imports from one module to another, with both ends. */
function chainBetween(start, end) {
  const chains = new Map([[start, [start]]]);
  for (const [name, chain] of chains) {
    if (name === end) return chain;
    for (const next of importsOf(name)) if (!chains.has(next)) chains.set(next, [...chain, next]);
  }
  return undefined;
}

export const circles = {
  create({ filename, report }) {
    const name = moduleAt(filename);
    const group = RECURSIVE.find((names) => names.includes(name)) ?? [];
    return onEachImport(name, (node, target) => {
      const wayBack = target && !group.includes(target) && chainBetween(target, name);
      if (wayBack) report({ node, message: `Import circle: ${[name, ...wayBack].join(' > ')}.` });
    });
  },
};
