import { systemError } from './disk.js';
import { saveBuffers } from './shared-buffers.js';

const NEED_ROOM = new Set(['write', 'makeDirectory', 'makeOneDirectory', 'rename']);
const needsRoom = (name, args) => NEED_ROOM.has(name) || (name === 'open' && args[1] === 'create');
const isSync = (name) => name === 'sync' || name === 'syncInBackground';

function writePart(args, call, random) {
  const [fd, bytes, start, length, position] = args;
  return call(fd, bytes, start, random(length + 1), position);
}

/**
 * The faults that can be injected at a disk call. `strike` runs instead of the call, and `applies`
 * says which calls the fault suits. A fault with `lasts` also strikes every later call that it suits,
 * until the current step ends.
 */
export const FAULTS = {
  kill: {
    applies: (name) => !/^(read|stat|list|realPath|details|changed)/.test(name),
    strike({ process, name, args, call, random }) {
      if (name === 'write') writePart(args, call, random);
      process.kill();
      throw systemError('ESRCH');
    },
  },
  ENOSPC: {
    applies: needsRoom,
    lasts: true,
    strike({ name, args, call, random, isFirst }) {
      if (name === 'write' && isFirst) return writePart(args, call, random);
      throw systemError('ENOSPC');
    },
  },
  EIO: {
    applies: () => true,
    strike({ process, name, args, call, random }) {
      if (isSync(name)) return (process.spoil(args[0]), call(...args));
      // A call that reports an error may have had its effect all the same.
      if (name === 'write' && random(2)) writePart(args, call, random);
      else if (name === 'close' || (['write', 'rename'].includes(name) && random(2))) call(...args);
      throw systemError('EIO');
    },
  },
  // Nothing fails: the process is only held up while the others work.
  delay: {
    applies: () => true,
    strike({ name, args, call, letOthersWork }) {
      const restoreBuffers = saveBuffers(name, args);
      letOthersWork();
      restoreBuffers();
      return call(...args);
    },
  },
};
