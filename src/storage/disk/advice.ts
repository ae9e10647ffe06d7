import { codeOf } from '../../errors.js';
import { permissionAdvice } from './permission.js';

const PERMISSIONS = 'Check the owner and the mode of the folder and its files';
const ADVICE: Record<string, string> = {
  ENOSPC: 'Check the free space on the disk',
  EDQUOT: 'Free some space, or raise the disk quota',
  EFBIG: 'Raise the limit on the size of a file (ulimit -f), or use another file system',
  EMFILE: 'This process has too many files open: close some, or raise its limit (ulimit -n)',
  ENFILE: 'The system has too many files open: close some, or raise its limit',
  EXDEV: 'A file cannot be renamed across file systems: keep the whole folder on one mount',
  ENOLCK:
    "The file system cannot provide a lock: check its lock service, or use locking: 'lockfile'",
  EACCES: PERMISSIONS,
  EPERM: PERMISSIONS,
  EROFS: 'The file system is read-only: mount it for writing',
  EIO: 'Check the disk, and the log of the system',
  ENOMEM: 'Free some memory',
  ENOENT: 'A file or folder is gone: check whether another program is changing the folder',
  ESTALE: 'The network file system has lost the file: check the mount',
  ENAMETOOLONG: 'Choose a shorter path',
  ELOOP: 'Remove the loop of symbolic links',
};

/** What to do about an error of the system, as a sentence without its full stop. */
export function adviceFor(error: unknown): string {
  const cause: unknown = error instanceof Error ? error.cause : undefined;
  const advice = ADVICE[codeOf(error) ?? ''] ?? permissionAdvice(error);
  return advice ?? (cause ? adviceFor(cause) : 'Remove the cause');
}

export function isDiskFull(error: unknown): boolean {
  return codeOf(error) === 'ENOSPC' || codeOf(error) === 'EDQUOT';
}
