// Keeps the text of a cell from being read as a formula, a number or a boolean, by an apostrophe in front.
import { guessBoolean, guessLocalNumber } from '../scalar-text.js';

/** Whether a text could be read as a number or a boolean, if it were alone in its column. */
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
function hasAddedApostrophe(text: string): boolean {
  return text.startsWith("'") && (looksLikeFormula(text) || looksTyped(text.replace(/^'+/, '')));
}

/**
 * Whether a text is a signed number, and so not a formula: a negative number, or a decimal with a
 * plus. An integer with a plus does not count. It may be a telephone number, whose plus a
 * spreadsheet would drop.
 */
function isSignedNumber(text: string): boolean {
  if (/^\+\d+$/.test(text)) return false;
  return (
    /^[-+](\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?$/i.test(text) || (text[0] === '-' && looksTyped(text))
  );
}

/**
 * Puts an apostrophe, a spreadsheet's mark for text, before a text that looks like a formula. A text
 * whose own first apostrophe would be removed on reading gets one too.
 */
export function withApostrophe(text: string): string {
  return (looksLikeFormula(text) && !isSignedNumber(text)) || hasAddedApostrophe(text)
    ? `'${text}`
    : text;
}

/** Undoes {@link withApostrophe}. */
export const withoutApostrophe = (text: string) =>
  hasAddedApostrophe(text) ? text.slice(1) : text;
