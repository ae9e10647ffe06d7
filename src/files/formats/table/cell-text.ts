// What the text of one cell means, to perdure and to a spreadsheet.
import { guessBoolean, guessLocalNumber } from '../scalar-text.js';

/** Whether a text, were it alone in its column, could be read as something else. */
export function looksTyped(text: string): boolean {
  return (
    (guessLocalNumber('.', text) ?? guessLocalNumber(',', text) ?? guessBoolean(text)) !== undefined
  );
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
