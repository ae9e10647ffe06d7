import type * as TomlPatch from '@decimalturn/toml-patch';
import { loadPackage } from '../disk/packages.js';
import type { Fields } from '../formats/plain-data.js';
import { stringifyToml } from '../formats/toml.js';
import { carryChange } from './carry.js';
import { fieldOf, isSame } from './values.js';

const STRING_OR_COMMENT = /"""(?:\\[^]|[^\\])*?"{3,5}|'''[^]*?'{3,5}|"(?:\\.|[^\\"])*"|'.*?'|#.*/g;

let library: typeof TomlPatch | undefined;

/**
 * Edited forms of a TOML text, the most faithful first. The library gets some changes wrong, so the
 * later forms ask less of it, and the last does without it. No form lacks a comment of the text.
 */
export function* editToml(text: string, before: Fields, after: Fields): Generator<string> {
  const { parse, patch } = (library ??= loadPackage('@decimalturn/toml-patch'));
  const isKept = (name: string) => isSame(fieldOf(before, name), fieldOf(after, name));
  const untouched = Object.fromEntries(Object.entries(before).filter(([name]) => isKept(name)));
  for (const steps of [[after], [untouched, after]]) {
    let [edited, held] = [text, before];
    try {
      for (const step of steps) {
        // Its own reading tells the kinds of dates apart, which the unchanged ones must keep.
        edited = patch(edited, carryChange(parse(edited), held, step), { trailingComma: false });
        held = step;
      }
    } catch {
      continue;
    }
    yield withCommentsOf(text, edited);
  }
  yield withCommentsOf(text, stringifyToml(after, ''));
}

/** Comments that have lost their place are kept at the end. */
function withCommentsOf(old: string, text: string): string {
  const commentsIn = (toml: string) =>
    (toml.match(STRING_OR_COMMENT) ?? []).filter((it) => it[0] === '#').map((it) => it.trimEnd());
  const kept = new Set(commentsIn(text));
  const lost = commentsIn(old).filter((comment) => !kept.has(comment));
  return lost.length === 0 ? text : `${text.trimEnd()}\n\n${lost.join('\n')}\n`.trimStart();
}
