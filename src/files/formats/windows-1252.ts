// Tells Windows-1252 from other old encodings. Nearly any bytes are valid in it, so only the words
// that they spell can tell: `Jörg` in code page 850 spells `J”rg`.
import { type Decoder, decoderNamed } from './code-pages.js';
import { lazyPattern } from './lazy-pattern.js';

export const WINDOWS_1252 = 'windows-1252';

/** The encodings that are most often mistaken for Windows-1252. */
const OTHER_ENCODINGS = [
  'windows-1250',
  'cp850',
  'macintosh',
  'iso-8859-2',
  'iso-8859-15',
  'windows-1254',
  'windows-1257',
  'cp852',
  'windows-1251',
  'shift_jis',
];
/** Bounds the work for a long text. */
const MAX_WORDS = 2000;
/** Another encoding wins if it makes sense of at least this share of the words that it reads differently. */
const MIN_SHARE = 1 / 6;

/** Symbols and capitals in positions where no language puts them. Each has an example of a misread word. */
const MISPLACED = [
  lazyPattern`\p{L}[‚„†‡ˆ‰‹›“”˜¢£¥¦§¨©¬¯¶¸¹¼½¾¿¡™]+\p{L}`, // J”rg
  lazyPattern`\p{L}[‚„ˆ˜¢¦¨¬¯¸¼¾¿¡§]$|\p{Ll}[‰¥]$`, // Caf‚
  lazyPattern`^([†‡ˆ‰˜¢¥¦¨¬¯¸¼¾³¹™]|£(?=[aeouêó])(?!ea)|€(?!ur|EUR))\p{L}{2}`, // £ukasz
  lazyPattern`[aeiouyó]³|\p{L}³(\p{Ll}{2}|[¹±aêó])|j¹|\p{L}±(?!s[det]|err|ci)\p{Ll}{2}`, // Micha³
  lazyPattern`\p{L}[ŠŽŸŒÆ]\p{Ll}|\p{Ll}[ŠŽŸŒÆÕÒÓÈÇÊÐÑ]|\p{Ll}É$`, // RenŽe
  lazyPattern`\p{Lu}[šžŸ†€…‚„”]\p{Lu}{2}`, // MšLLER
  lazyPattern`\p{L}{2}[ªº]\p{Ll}|^ª\p{Ll}{2}|ƒ\p{L}|\p{L}ƒ|¤`, // Bucureºti
  lazyPattern`\p{Ll}[cfmrt]’(a|as|n|o|guez|nez)$|[^aeiou]‘[^aeioust]|o‘l$`, // Garc’a
  lazyPattern`\p{Ll}—n$|^[B-HJ-Z]—\p{Ll}{2}|[aeiou]–(a|as|o|os|oz|ez|or)$`, // Mu–oz
];

/** Letters in positions where Western European languages hardly ever put them. Matched against lower case. */
const MISSPELT = [
  /[aeiouyêóœ]æ$|æ[aou]$/, // Petroviæ
  /[aeiy]œ|œ(?![uidst]|cu|l[cl]|n(h|i[gx]|o[lp])|r[st]|$)/, // Jaœ
  /ñ[cdks]|([euy]|zna)ñ$/, // Gdañsk
  /è[eouáíýæk]|èa(?!n)|[aí]è|èi[cæ]|[ou]èi|^è[ailt]/, // Kovaè
  /[cdrs]z.*ê|ê.*[cdrs]z|[jk]ê|ê[bdgk][aiorz]/, // Czêstochowa
  /[bdfmnptv]ì[^aeioun]|ìn[aíý]/, // Zdenìk
  /[^aeiou]ù[jmvz]|ù.*[áíý]/, // Dùm
  /[aeoy]ò[aá]?$/, // Plzeò
  /ø.*[áíìý]|[áíý].*ø|^pø[ei]/, // Dvoøák
  /ã[^eiosz]|([cz]|[^s]t)ã$/, // Bãlan
  /yõ|õs?$|õ[fz]|[áé].*õ(?!e)/, // Gyõr
  /[áóöü].*û|û.*[áóöü]|[yz]û/, // Szûcs
  /^ð|þ[bdklmnt]|ayþ|[çü].*[ðþý]|[ðþý].*[çü]|yý|ý[^ð]*ý|þý[^ðrst]|^ý[bdlnsz]/, // Yýlmaz
  /^[b-df-hj-np-tv-xz]+š(?![aeiouyáéíóúýck])|[b-df-hj-npqs]š$|[bdfghstv]š[^aeiouyáéíóúýck]/, // Kšln
  /^š[bdfs]|^ž([cfmpqstx]|nd|rg)/, // Žcole
  /[aeiou]áe|eiá/, // Straáe
  /[^aeiouy]ÿ|^ÿ./, // Ÿber
];
/** A quotation mark on a word is a misread letter, unless the text both opens and closes quotations. */
const LONE_QUOTE = lazyPattern`^[„”‚›]\p{Ll}|\p{Ll}[“”‘›]$`;

const PUNCTUATION = /[«»“”‘’„–—…¿¡\xa0]/;
/** A plausible word: letters, with a capital only at the start or throughout. */
const WORD = lazyPattern`^(\p{Lu}?\p{Ll}*|\p{Lu}+|[\p{Lo}\p{Lm}]+|€)$`;
const MIXED_SCRIPTS = lazyPattern`[A-Za-z]\P{sc=Latin}|\P{sc=Latin}[A-Za-z]`;

/** A run of letters and of bytes that are not ASCII. */
interface NonAsciiWord {
  bytes: Buffer;
  offset: number;
  /** As Windows-1252 reads it. */
  text: string;
}

/** Western text has a byte above 127 here and there. Other scripts, and UTF-8, have several in a row. */
export function mayBeWindows1252(bytes: Buffer): boolean {
  const hasUtf8 = /[\xc2-\xc5][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}/;
  const isForeign = /[\x80-\xff]{4}|[\0\x81\x8d\x8f\x90\x9d]/;
  const text = bytes.toString('latin1');
  return !hasUtf8.test(text) && !isForeign.test(text);
}

/** A word that makes no sense in Windows-1252, if another encoding fits the text better. */
export function findMisreadWord(bytes: Buffer): NonAsciiWord | undefined {
  const words = wordsIn(bytes);
  const has = (sign: RegExp) => words.some(({ text }) => sign.test(text));
  const hasQuotations = has(/^[„“”‚‹›]/) && has(/[“”‘‹›]$/);
  const odd = words.filter(({ text }) => isOdd(text, hasQuotations));
  for (const encoding of odd.length > 0 ? OTHER_ENCODINGS : []) {
    const decoder = decoderNamed(encoding);
    const differs = (word: NonAsciiWord) => read(word.bytes, decoder) !== word.text;
    const mended = odd.filter((word) => differs(word) && isWord(read(word.bytes, decoder)));
    if (mended.length > 0 && mended.length >= words.filter(differs).length * MIN_SHARE)
      return mended[0];
  }
  return undefined;
}

/** The distinct words that have a byte above 127. */
function wordsIn(bytes: Buffer): NonAsciiWord[] {
  // The pattern finds such a byte and then looks back, which is far faster than visiting every word.
  const pattern = /[\x80-\xff](?<=([A-Za-z]{0,40}).)[A-Za-z\x80-\xff]{0,40}/g;
  const offsets = new Map<string, number>();
  for (const { 0: rest, 1: start, index } of bytes.toString('latin1').matchAll(pattern)) {
    if (!offsets.has(start + rest)) offsets.set(start + rest, index - start.length);
    if (offsets.size === MAX_WORDS) break;
  }
  const decoder = decoderNamed(WINDOWS_1252);
  return Array.from(offsets, ([{ length }, offset]) => {
    const own = bytes.subarray(offset, offset + length);
    return { bytes: own, offset, text: read(own, decoder) };
  });
}

function isOdd(word: string, hasQuotations: boolean): boolean {
  if (!hasQuotations && LONE_QUOTE.test(word)) return true;
  if (MISPLACED.some((sign) => sign.test(word))) return true;
  const parts = word.toLowerCase().split(/\P{L}/u);
  return parts.some((part) => MISSPELT.some((sign) => sign.test(part)));
}

function isWord(text: string): boolean {
  const parts = text.split(PUNCTUATION);
  return parts.every((part) => WORD.test(part) && !MIXED_SCRIPTS.test(part));
}

function read(bytes: Buffer, decoder: Decoder): string {
  try {
    // Without `stream`, some versions of Node read Windows-1252 as Latin-1.
    return decoder.decode(bytes, { stream: true }) + decoder.decode();
  } catch {
    return '\ufffd';
  }
}
