import { fieldOf } from '../../files/documents/values.js';
import { parseJson } from '../../files/formats/json.js';
import { type Attribute, fromText } from '../../files/shelf/attributes.js';
import type { Layout } from '../../files/shelf/layout.js';
import type { NameValue } from './pairs.js';

/**
 * Converts the text that the user typed to a value. If the layout declares a type for the name, that type
 * is used. Otherwise the text is read as JSON if that loses nothing, and else stays text.
 */
export function valueOf({ levels, attributes }: Layout, [name, text]: NameValue): unknown {
  if (levels.some((level) => level.name === name)) return text;
  const attribute: Attribute = fieldOf(attributes, name) ?? {};
  const { type, values } = attribute;
  if (type === 'array' && !text.startsWith('['))
    return text.split(',').map((item) => fromText(item.trim(), { values }));
  if (type !== 'array' && type !== 'object' && (type || values)) return fromText(text, attribute);
  try {
    // Only strict JSON counts, and a number only in its usual form: `1.10` may be a version.
    const strict: unknown = JSON.parse(text);
    if (typeof strict === 'number' && String(strict) !== text) return text;
    return parseJson(text, { path: name, line: 1 });
  } catch {
    return text;
  }
}
