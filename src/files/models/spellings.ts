// A parser turns `007`, `1.10` and `True` into 7, 1.1 and true. Before a string field takes such a value
// as text, the model checks here that the file spells it the same way.
import { ignoreErrors } from '../../errors.js';
import { SYNTAXES } from '../documents/content.js';
import type { SourceNode } from '../documents/source.js';
import { textWithLfOf } from '../formats/text.js';
import type { SourceText } from './blueprint.js';

/** For data that was not parsed from text, such as an entry of a store. */
export const NO_TEXT: SourceText = { isSpelledPlainly: () => true };

/** The source text of a file that was read. It parses the text again only when it is asked. */
export function sourceTextIn(path: string, bytes: Buffer, format: () => string): SourceText {
  let text: string | undefined;
  let root: SourceNode | undefined;
  return {
    isSpelledPlainly(keys, value) {
      if (text === undefined) {
        const whole = (text = textWithLfOf(bytes, path));
        ignoreErrors(() => (root = SYNTAXES[format()]?.read(whole, {}).root));
      }
      let node = root;
      for (const key of keys) node = node?.items?.[Number(key)] ?? node?.fields?.get(String(key));
      // A tag, as in `!!int 3`, is not part of the spelling.
      if (node?.text !== undefined) return node.text.replace(/^!\S* /, '') === String(value);
      // The value's own text cannot be found, as in a user's format. So it passes only if no word in
      // the whole file is another spelling of it.
      const isOther = (word: string) =>
        word !== String(value) &&
        (Number(word.replaceAll('_', '')) === value || word.toLowerCase() === String(value));
      return !text.match(/[\w.+-]+/g)?.some(isOther);
    },
  };
}
