import type { Rule } from '../../options.js';
import { SETTING_RULES } from '../store/options.js';

function areMigrations(value: unknown): boolean {
  if (!Array.isArray(value)) return false;
  const given = value as ({ name?: unknown; run?: unknown } | undefined)[];
  const isWhole = given.every(
    (each) => typeof each?.name === 'string' && typeof each.run === 'function',
  );
  return isWhole && new Set(given.map((each) => each?.name)).size === given.length;
}

export const STORE_RULES: Record<string, Rule> = {
  ...SETTING_RULES,
  migrations: [areMigrations, 'an array of { name, run }, each with a name of its own'],
};

export const COLLECTION_RULES: Record<string, Rule> = {
  ...STORE_RULES,
  initial: [(value) => Symbol.iterator in Object(value), 'an iterable, such as an array'],
};
