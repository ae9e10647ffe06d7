import { invalid, messageOf, quote } from '../../errors.js';
import { BOOLEAN, checkOptions, NAME, type Rule } from '../../options.js';
import { isPlainObject } from '../codec/plain-object.js';
import type { Settings } from './options.js';

/** The options of `attach` and `attachStream`. */
export interface AttachOptions {
  /** The file's name. Its extension chooses the format, as in `perdure/formats`. */
  name?: string;
  /** Puts the file in a subfolder of this name. */
  folder?: string;
  /** `false` keeps the file permanently, even when nothing refers to it any more. */
  autoClean?: boolean;
}

/** The options of one attachment, after the defaults and the store's `placeAttachment` have been applied. */
export interface Placement extends AttachOptions {
  name: string;
}

const PLACEMENT_RULES: Record<string, Rule> = {
  name: [(value) => NAME[0](value) && !String(value).endsWith('/'), 'the name of a file'],
  folder: NAME,
};
const RULES = { ...PLACEMENT_RULES, autoClean: BOOLEAN };

/** Checks the options of one call, and lets `placeAttachment` choose another name or folder. */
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
    checkOptions(chosen, PLACEMENT_RULES);
  } catch (error) {
    throw invalid(`placeAttachment gave ${quote(chosen)}. ${messageOf(error)}`);
  }
  const checked: AttachOptions = chosen;
  return { name: checked.name ?? name, folder: checked.folder ?? folder, autoClean };
}
