// What editors, file managers and other tools leave in a tree.
import { isStray } from '../../storage/disk/names.js';

const OF_FILE_MANAGERS = /^(\.DS_Store|\._.*|\.directory|Thumbs\.db|desktop\.ini|Icon\r)$/i;
/** The locks and temporary files of Jupyter, Emacs, LibreOffice, Vim, Kate, GNOME, Sublime, NFS and FUSE. */
const HIDDEN_LITTER =
  /^\.(ipynb_checkpoints$|#|~lock\.|.*\.(sw[a-p]|kate-swp)$|goutputstream-|subl\w+\.tmp$|nfs[\da-f]{8}|fuse_hidden)/;
/** What is added to the name of a file for a temporary one, or for the mark of a download in Windows. */
const TEMPORARY = /(\.(swp|tmp|crswap)|___jb_(tmp|old)___|:Zone\.Identifier)$/;
/** The same for a copy that someone may want back, as those of nano, sed, patch and git. */
const COPY = /\.(bak|orig|rej|save(\.\d+)?)$/;

/** Whether a file manager has made this only by showing its folder. */
export const isOfFileManager = (name: string) => OF_FILE_MANAGERS.test(name);

/** Whether a name is that of a tree's file with such an ending, as `a.txt.bak`. That file may be gone. */
export function isBesideLeaf(name: string): boolean {
  const ending = TEMPORARY.exec(name) ?? COPY.exec(name);
  return ending !== null && /^[^.]+\./.test(name.slice(0, ending.index));
}

/** The name of the file that this one would be a temporary one for, as `a.txt` for `a.txt.tmp`. */
export const withoutTemporaryEnding = (name: string) => name.replace(TEMPORARY, '');

/** Whether its name alone shows that a stray file may go with its folder. */
export function isLitter(name: string): boolean {
  return name.startsWith('.') ? HIDDEN_LITTER.test(name) || isOfFileManager(name) : isStray(name);
}
