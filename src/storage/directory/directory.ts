import { codeOf, PerdureError } from '../../errors.js';
import type { BackendOptions, BackendSource } from '../backend.js';
import type { FileSystem } from '../disk/file-system.js';
import { nodeFileSystem } from '../disk/node-file-system.js';
import { truePath } from '../disk/spelling.js';
import { isBelowFile } from '../disk/windows.js';
import { unreadable, unwritable } from '../failures.js';
import { createStore, isFileInTheWay, notADirectory, readIdentity } from './creation.js';
import { DirectoryBackend } from './directory-backend.js';
import { StoreFolder } from './folder.js';
import type { Identity } from './header.js';

/** The store in the directory at an absolute path. */
export function directory(path: string, fs: FileSystem = nodeFileSystem): BackendSource {
  return {
    backend: 'directory',
    identify: (readOnly) => locate(fs, path, readOnly),
    open(options, follower) {
      const folder = new StoreFolder(fs, locate(fs, path, options.readOnly));
      try {
        return new DirectoryBackend(folder, identityOf(folder, options), options, follower);
      } catch (error) {
        throw codeOf(error) === 'ENOTDIR' ? notADirectory(path, error) : unreadable(path, error);
      }
    },
  };
}

/** The directory's canonical path. Unless `readOnly`, a missing directory is created. */
function locate(fs: FileSystem, path: string, readOnly: boolean): string {
  try {
    if (!readOnly) new StoreFolder(fs, path).fs.makeDirectory(path);
    return truePath(fs, path);
  } catch (error) {
    if (isFileInTheWay(error) || isBelowFile(fs, path)) throw notADirectory(path, error);
    if (!readOnly) throw unwritable(path, error);
    if (codeOf(error) !== 'ENOENT') throw unreadable(path, error);
    throw new PerdureError(
      'PERDURE_NOT_FOUND',
      `There is no store at ${path}. Check the path, or open it without readOnly to create it.`,
      error,
    );
  }
}

function identityOf(folder: StoreFolder, options: BackendOptions): Identity {
  const identity = readIdentity(folder) ?? create(folder, options);
  if ((options.locking ?? identity.locking) === identity.locking) return identity;
  throw new PerdureError(
    'PERDURE_INVALID',
    `The store ${folder.path} was created with locking: '${identity.locking}', and the two kinds of lock do not exclude each other. Leave the option out.`,
  );
}

function create(folder: StoreFolder, options: BackendOptions): Identity {
  if (options.readOnly) {
    throw new PerdureError(
      'PERDURE_NOT_A_STORE',
      `${folder.path} holds no store. Check the path, or open it without readOnly to create one.`,
    );
  }
  try {
    return createStore(folder, options.locking ?? 'flock', options.lockTimeoutMs);
  } catch (error) {
    throw unwritable(folder.path, error);
  }
}
