// Spells every primitive as JSON, for exports and trees. A primitive that JSON lacks becomes a tag: an
// object whose only name starts with `$`, such as {"$bigint": "5"}.
import type { Primitive } from '../../core/codec/format.js';
import { expect } from '../../core/codec/reader.js';
import { isJsonObject, type Json } from './json.js';

/** A larger bigint is written in hexadecimal, since decimal takes more than linear time. */
const MAX_DECIMAL = 1n << 4096n;
const NUMBERS = ['NaN', 'Infinity', '-Infinity', '-0'];

export function spellPrimitive(value: Primitive): Json {
  if (value === undefined) return { $undefined: true };
  if (Object.is(value, -0)) return { $number: '-0' };
  if (typeof value === 'number' && !Number.isFinite(value)) return { $number: String(value) };
  if (typeof value !== 'bigint') return value;
  const [sign, size] = value < 0n ? ['-', -value] : ['', value];
  return { $bigint: size < MAX_DECIMAL ? String(value) : `${sign}0x${size.toString(16)}` };
}

/** The name and content of a tag. Undefined for any other JSON. */
export function tagOf(json: Json | undefined): [tag: string, content: Json] | undefined {
  if (!isJsonObject(json)) return undefined;
  const names = Object.keys(json);
  return names.length === 1 && names[0].startsWith('$') ? [names[0], json[names[0]]] : undefined;
}

export function readPrimitive(json: Json | undefined): Primitive {
  expect(json !== undefined, 'a value');
  if (typeof json !== 'object' || json === null) return json;
  const [tag, content] = tagOf(json) ?? [];
  if (tag === '$undefined' && content === true) return undefined;
  const text = typeof content === 'string' ? content : '';
  if (tag === '$number' && NUMBERS.includes(text)) return Number(text);
  expect(tag === '$bigint' && /^-?(\d+|0x[\da-f]+)$/i.test(text), 'a primitive value');
  return text.startsWith('-') ? -BigInt(text.slice(1)) : BigInt(text);
}
