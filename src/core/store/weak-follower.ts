import type { Warning } from '../../errors.js';
import type { Follower } from '../../storage/backend.js';
import type { EngineCore } from './engine-core.js';

/**
 * The callbacks for the backend of a read-only engine, which hold the engine only weakly. So an engine
 * that the program drops without closing is garbage collected, and the registry then closes its backend.
 */
export function weakCallbacks(engine: EngineCore & Required<Follower>): {
  follower: Follower;
  warn: (warning: Warning) => void;
} {
  const reference = new WeakRef(engine);
  return {
    follower: {
      apply: (...args) => reference.deref()?.apply(...args),
      restore: (...args) => reference.deref()?.restore(...args),
      resume: (...args) => reference.deref()?.resume(...args),
    },
    warn: (warning) => reference.deref()?.warnings.hold(warning),
  };
}
