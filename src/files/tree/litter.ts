// Recognises what editors, file managers and other tools leave in a tree. Litter is such a file that
// holds nothing of value, such as `.DS_Store`, so a save may delete it.
import { isStray } from '../../storage/disk/names.js';

const OF_FILE_MANAGERS = /^(\.DS_Store|\._.*|\.directory|Thumbs\.db|desktop\.ini|Icon\r)$/i;
/** The locks and temporary files of Jupyter, Emacs, LibreOffice, Vim, Kate, GNOME, Sublime, NFS and FUSE. */
const HIDDEN_LITTER =
  /^\.(ipynb_checkpoints$|#|~lock\.|.*\.(sw[a-p]|kate-swp)$|goutputstream-|subl\w+\.tmp$|nfs[\da-f]{8}|fuse_hidden)/;
/** Endings that tools add to a file's name for a temporary file, and that Windows adds to mark a download. */
const TEMPORARY = /(\.(swp|tmp|crswap)|___jb_(tmp|old)___|:Zone\.Identifier)$/;
/** Endings of backups that someone may want back, such as those of nano, sed, patch and git. */
const COPY = /\.(bak|orig|rej|save(\.\d+)?)$/;

/** Whether a file manager makes a file of this name just by showing a folder. */
export const isOfFileManager = (name: string) => OF_FILE_MANAGERS.test(name);

/**
 * Whether a name is a file name plus a `TEMPORARY` or `COPY` ending, such as `a.txt.bak`.
 * `a.txt` need not exist.
 */
export function isBackupOrTemporary(name: string): boolean {
  const ending = TEMPORARY.exec(name) ?? COPY.exec(name);
  return ending !== null && /^[^.]+\./.test(name.slice(0, ending.index));
}

/** Strips the ending of a temporary file: `a.txt.tmp` gives `a.txt`. */
export const withoutTemporaryEnding = (name: string) => name.replace(TEMPORARY, '');

/** Whether the name alone shows that a stray file is litter, and may be deleted with its folder. */
export function isLitter(name: string): boolean {
  return name.startsWith('.') ? HIDDEN_LITTER.test(name) || isOfFileManager(name) : isStray(name);
}
