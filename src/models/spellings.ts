// Of `007`, `1.10` or `True` a parser keeps only the value. A string field needs to know the text.
import { isPrimitive, type Primitive } from '../codec/format.js';
import { loadPackage } from '../disk/packages.js';
import { fieldOf } from '../documents/values.js';
import { attempt } from '../errors.js';
import { iniSpellings } from '../formats/ini.js';
import type { Fields } from '../formats/plain-data.js';
import { linedTextOf } from '../formats/text.js';
import type { Origin } from './blueprint.js';

/** Strings and comments, which are passed over, or else a whole bare value. */
const JSON_TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|\/\/[^\n]*|\/\*.*?\*\/|([\w.+-]+)/gs;
const TOML_TOKEN =
  /"""(?:[^\\]|\\.)*?"{3,5}|'''.*?'{3,5}|"[^"\\]*(?:\\.[^"\\]*)*"|'[^']*'|#[^\n]*|(?<![\w.:+-])([+-]?\d[\w.:+-]*(?: \d\d:[\w.:+-]*)?|true|false)(?=[ \t]*(?:[,\]}#\n]|$))/gs;

const quoted = (text: string, token: RegExp) =>
  text.replace(token, (all, bare?: string) => (bare ? `"${bare}"` : all));

/** Each gives the data in a text, with every number and boolean as the string that spells it. */
const READERS: Record<string, ((text: string, path: string) => unknown) | undefined> = {
  json: (text): unknown => loadPackage('jsonc-parser').parse(quoted(text, JSON_TOKEN)),
  toml: (text) => loadPackage('smol-toml').parse(quoted(text, TOML_TOKEN)),
  ini: iniSpellings,
  yaml(text): unknown {
    const { parseDocument, visit } = loadPackage('yaml');
    const document = parseDocument(text, { merge: true, uniqueKeys: false, logLevel: 'silent' });
    visit(document, {
      Scalar(role, node) {
        if (role !== 'key') node.value = node.source;
      },
    });
    // The file has been read already, within a limit on its aliases.
    return document.toJS({ maxAliasCount: -1 });
  },
};

/** For data that has no text. */
export const NO_TEXT: Origin = { isSpelledPlainly: () => true };

/** The origin of what was read from a file. It parses the text again only when it is asked. */
export function originIn(path: string, bytes: Buffer, format: () => string): Origin {
  let text: string | undefined;
  let spellings: unknown;
  return {
    isSpelledPlainly(keys, value) {
      if (text === undefined) {
        text = linedTextOf(bytes, path);
        attempt(() => (spellings = READERS[format()]?.(text ?? '', path)));
      }
      const spelling = keys.reduce(partOf, spellings);
      if (typeof spelling === 'string') return spelling === String(value);
      // Where the scalar cannot be found, as in a user's format, no word may be another spelling of it.
      const isOther = (word: string) =>
        word !== String(value) &&
        (Number(word.replaceAll('_', '')) === value || word.toLowerCase() === String(value));
      return !text.match(/[\w.+-]+/g)?.some(isOther);
    },
  };
}

function partOf(data: unknown, key: Primitive): unknown {
  return isPrimitive(data) ? undefined : fieldOf(data as Fields, String(key));
}
