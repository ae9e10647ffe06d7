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
 * A negative number, or a decimal one with a plus, is no formula. Whole digits after a plus may be a
 * telephone number, whose plus a spreadsheet would drop.
 */
function isSignedNumber(text: string): boolean {
  if (/^\+\d+$/.test(text)) return false;
  return (
    /^[-+](\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?$/i.test(text) || (text[0] === '-' && looksTyped(text))
  );
}

/**
 * Adds an apostrophe, a spreadsheet's mark for text, before a formula or a text that would lose its
 * own.
 */
export function withApostrophe(text: string): string {
  return (looksLikeFormula(text) && !isSignedNumber(text)) || hasAddedApostrophe(text)
    ? `'${text}`
    : text;
}

/** Undoes {@link withApostrophe}. */
export const withoutApostrophe = (text: string) =>
  hasAddedApostrophe(text) ? text.slice(1) : text;
