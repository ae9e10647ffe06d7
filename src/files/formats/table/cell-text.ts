// What the text of one cell means, to perdure and to a spreadsheet.
import { booleanIn, numberIn } from '../scalar-text.js';

/** The decimal mark. */
export type Mark = '.' | ',';

const GROUPED = {
  '.': /^-?[1-9]\d{0,2}([,'’ \u00a0\u202f]\d{3})+(\.\d+)?$/,
  ',': /^-?[1-9]\d{0,2}([.'’ \u00a0\u202f]\d{3})+(,\d+)?$/,
};

/** The number that a cell spells, perhaps with its thousands in groups. */
export function numberWith(mark: Mark, text: string): number | undefined {
  const groups = GROUPED[mark].exec(text);
  // Without a fraction, digits between plain spaces may as well be a telephone number.
  if (groups && (groups[2] || groups[1][0] !== ' ')) text = text.replaceAll(groups[1][0], '');
  if (mark === '.') return numberIn(text);
  return text.includes('.') ? undefined : numberIn(text.replace(',', '.'));
}

/** Whether a text, were it alone in its column, could be read as something else. */
export function looksTyped(text: string): boolean {
  return (numberWith('.', text) ?? numberWith(',', text) ?? booleanIn(text)) !== undefined;
}

/** Whether a spreadsheet would run a text, after any apostrophes, as a formula. */
function looksLikeFormula(text: string): boolean {
  return /^'*([\t\r]|\s*[=+\-@＝＋－＠])/.test(text);
}

/** Whether a text loses its first apostrophe when it is read. */
function isGuarded(text: string): boolean {
  return text.startsWith("'") && (looksLikeFormula(text) || looksTyped(text.replace(/^'+/, '')));
}

/**
 * A negative number, or a decimal one with a plus, is no formula. Whole digits after a plus may be a
 * telephone number, whose plus a spreadsheet would drop.
 */
function isSignedNumber(text: string): boolean {
  if (/^\+\d+$/.test(text)) return false;
  return (
    /^[-+](\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?$/i.test(text) || (text[0] === '-' && looksTyped(text))
  );
}

/** An apostrophe is a spreadsheet's own sign for text. */
export function guarded(text: string): string {
  return (looksLikeFormula(text) && !isSignedNumber(text)) || isGuarded(text) ? `'${text}` : text;
}

/** Undoes {@link guarded}. */
export const unguarded = (text: string) => (isGuarded(text) ? text.slice(1) : text);
