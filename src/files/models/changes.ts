import { invalidateCaches } from '../documents/epoch.js';
import { messageOf } from '../../errors.js';
import { emitWarning } from '../../core/store/warnings.js';
import type { PathAndKey, Catalog } from './repository.js';
import { type Content, isUnchanged } from './medium.js';

/** After a look at all files, the next waits this many times as long as that took. */
const REST_FACTOR = 9;

type ChangeType = 'create' | 'change' | 'delete';

/**
 * Calls `tell` for each file that comes, changes or goes, until the returned function is called.
 * Contents are compared, since a file's size and time can stay the same through an edit.
 */
export function watchChanges(
  catalog: Catalog,
  tell: (type: ChangeType, address: PathAndKey) => void,
): () => void {
  const { medium } = catalog;
  const seen = new Map<string, { address: PathAndKey; content: Content }>();
  let timer: NodeJS.Timeout | undefined;
  let restUntil = 0;
  let hasWarned = false;
  let isStopped = false;

  const compare = (addresses: PathAndKey[], isQuiet = false) => {
    for (const address of addresses) {
      const old = seen.get(address.path)?.content;
      const content = isStopped ? old : medium.read(address.path, old);
      if (content) seen.set(address.path, { address, content });
      else seen.delete(address.path);
      if (isQuiet || isUnchanged(old, content)) continue;
      tell(old && content ? 'change' : old ? 'delete' : 'create', address);
    }
  };
  const guarded = (look: () => void) => {
    try {
      invalidateCaches();
      look();
      hasWarned = false;
    } catch (error) {
      const message = `Subscribers may miss changes until this is mended: ${messageOf(error)}`;
      if (!hasWarned) emitWarning({ code: 'PERDURE_WATCH_FAILED', message });
      hasWarned = true;
    }
  };
  const compareAll = () => {
    const start = performance.now();
    const present = new Map(catalog.list({}).map((address) => [address.path, address]));
    const gone = [...seen.values()].filter(({ address }) => !present.has(address.path));
    compare([...gone.map(({ address }) => address), ...present.values()]);
    const end = performance.now();
    restUntil = end + REST_FACTOR * (end - start);
  };

  compare(catalog.list({}), true);
  const stop = medium.watch?.((paths) => {
    if (paths)
      return guarded(() => compare(paths.flatMap((path) => catalog.addressOf(path) ?? [])));
    const look = () => {
      timer = undefined;
      guarded(compareAll);
    };
    if (!isStopped) timer ??= setTimeout(look, Math.max(0, restUntil - performance.now()));
  });
  return () => {
    isStopped = true;
    clearTimeout(timer);
    stop?.();
  };
}
