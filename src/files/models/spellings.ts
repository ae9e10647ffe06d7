// Of `007`, `1.10` or `True` a parser keeps only the value. A string field needs to know the text.
import { SYNTAXES } from '../documents/content.js';
import type { SourceNode } from '../documents/source.js';
import { ignoreErrors } from '../../errors.js';
import { linedTextOf } from '../formats/text.js';
import type { Origin } from './blueprint.js';

/** For data that has no text. */
export const NO_TEXT: Origin = { isSpelledPlainly: () => true };

/** The origin of what was read from a file. It parses the text again only when it is asked. */
export function originIn(path: string, bytes: Buffer, format: () => string): Origin {
  let text: string | undefined;
  let root: SourceNode | undefined;
  return {
    isSpelledPlainly(keys, value) {
      if (text === undefined) {
        const whole = (text = linedTextOf(bytes, path));
        ignoreErrors(() => (root = SYNTAXES[format()]?.read(whole, {}).root));
      }
      let node = root;
      for (const key of keys) node = node?.items?.[Number(key)] ?? node?.fields?.get(String(key));
      // A tag, as in `!!int 3`, is not part of the spelling.
      if (node?.text !== undefined) return node.text.replace(/^!\S* /, '') === String(value);
      // Where the scalar cannot be found, as in a user's format, no word may be another spelling of it.
      const isOther = (word: string) =>
        word !== String(value) &&
        (Number(word.replaceAll('_', '')) === value || word.toLowerCase() === String(value));
      return !text.match(/[\w.+-]+/g)?.some(isOther);
    },
  };
}
