import { invalid, messageOf, quote } from '../../errors.js';
import { isPlainObject } from '../codec/plain-object.js';
import type { Settings } from './options.js';
import { checkOptions, NAME, oneOf, type Rule } from '../../options.js';

/** The options of `attach` and `attachStream`. */
export interface AttachOptions {
  /** Its extension chooses the format, as in `perdure/formats`. */
  name?: string;
  /** Groups files in a folder of this name. */
  folder?: string;
  /** `false` keeps the file for good, also once nothing refers to it. */
  autoClean?: boolean;
}

/** The options once the defaults and `placeAttachment` have had their say. */
export interface Placement extends AttachOptions {
  name: string;
}

const PLACE_RULES: Record<string, Rule> = {
  name: [(value) => NAME[0](value) && !String(value).endsWith('/'), 'the name of a file'],
  folder: NAME,
};
const RULES = { ...PLACE_RULES, autoClean: oneOf(true, false) };

/** Checks the options of one call, and lets the hook choose another name or folder. */
export function placementOf(
  options: AttachOptions,
  defaultName: string,
  value: unknown,
  hook: Settings['placeAttachment'],
): Placement {
  checkOptions(options, RULES);
  const { name = defaultName, folder, autoClean } = options;
  const chosen = hook?.({ name, folder, value }) ?? {};
  if (!isPlainObject(chosen)) {
    throw invalid(
      `placeAttachment gave ${quote(chosen)}. It must be synchronous, and give { name, folder } or nothing.`,
    );
  }
  try {
    checkOptions(chosen, PLACE_RULES);
  } catch (error) {
    throw invalid(`placeAttachment gave ${quote(chosen)}. ${messageOf(error)}`);
  }
  const place: AttachOptions = chosen;
  return { name: place.name ?? name, folder: place.folder ?? folder, autoClean };
}
