import { emitWarning } from '../../core/store/warnings.js';
import { messageOf } from '../../errors.js';
import { invalidateCaches } from '../documents/epoch.js';
import { type Content, isUnchanged } from './medium.js';
import type { PathAndKey, Repository } from './repository.js';

/** After scanning all files, wait this many times as long as the scan took before the next. */
const REST_FACTOR = 9;

type ChangeType = 'create' | 'change' | 'delete';

/**
 * Calls `report` for each file that is created, changed or deleted, until the returned function is
 * called. It compares contents, because an edit can leave a file's size and time unchanged.
 */
export function watchChanges(
  repository: Repository,
  report: (type: ChangeType, pathAndKey: PathAndKey) => void,
): () => void {
  const { medium } = repository;
  const seen = new Map<string, { pathAndKey: PathAndKey; content: Content }>();
  let timer: NodeJS.Timeout | undefined;
  let restUntil = 0;
  let hasWarned = false;
  let isStopped = false;

  const compare = (files: PathAndKey[], isQuiet = false) => {
    for (const pathAndKey of files) {
      const old = seen.get(pathAndKey.path)?.content;
      const content = isStopped ? old : medium.read(pathAndKey.path, old);
      if (content) seen.set(pathAndKey.path, { pathAndKey, content });
      else seen.delete(pathAndKey.path);
      if (isQuiet || isUnchanged(old, content)) continue;
      report(old && content ? 'change' : old ? 'delete' : 'create', pathAndKey);
    }
  };
  const guarded = (scan: () => void) => {
    try {
      invalidateCaches();
      scan();
      hasWarned = false;
    } catch (error) {
      const message = `Subscribers may miss changes until this is fixed: ${messageOf(error)}`;
      if (!hasWarned) emitWarning({ code: 'PERDURE_WATCH_FAILED', message });
      hasWarned = true;
    }
  };
  const compareAll = () => {
    const start = performance.now();
    const present = new Map(repository.list({}).map((pathAndKey) => [pathAndKey.path, pathAndKey]));
    const gone = [...seen.values()].filter(({ pathAndKey }) => !present.has(pathAndKey.path));
    compare([...gone.map(({ pathAndKey }) => pathAndKey), ...present.values()]);
    const end = performance.now();
    restUntil = end + REST_FACTOR * (end - start);
  };

  compare(repository.list({}), true);
  const stop = medium.watch?.((paths) => {
    if (paths)
      return guarded(() => compare(paths.flatMap((path) => repository.pathAndKeyOf(path) ?? [])));
    const scan = () => {
      timer = undefined;
      guarded(compareAll);
    };
    if (!isStopped) timer ??= setTimeout(scan, Math.max(0, restUntil - performance.now()));
  });
  return () => {
    isStopped = true;
    clearTimeout(timer);
    stop?.();
  };
}
