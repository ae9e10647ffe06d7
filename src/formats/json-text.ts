import { type Holds, plainData } from './plain-data.js';

/** The leaves of JSON. */
export const holdsJson: Holds = (leaf) =>
  leaf === null || typeof leaf === 'string' || typeof leaf === 'boolean' || Number.isFinite(leaf);

/** JSON for plain data. Refuses what `JSON.stringify` would drop or change. */
export function stringifyJson(value: unknown, path: string, indent = ''): string {
  let hasNegativeZero = false;
  const data = plainData(value, path, 'JSON', (leaf) => {
    hasNegativeZero ||= Object.is(leaf, -0);
    return holdsJson(leaf);
  });
  if (!hasNegativeZero) return JSON.stringify(data, null, indent);
  // `JSON.stringify` drops the sign, so a text that is nowhere in the data stands in for it.
  const mark = crypto.randomUUID();
  const text = JSON.stringify(data, (_, it: unknown) => (Object.is(it, -0) ? mark : it), indent);
  return text.replaceAll(`"${mark}"`, '-0.0');
}
