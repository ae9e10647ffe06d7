// The order in which an engine's parts finish their work and close.
import type { LateEdits } from '../live/late-edits/index.js';
import { noteKept } from '../state/weak-refs.js';
import type { Attachments } from './attachments.js';
import type { Background } from './background.js';
import type { Compactor } from './compactor.js';
import type { EngineCore } from './engine-core.js';
import type { Rescuer } from './rescuer.js';
import type { Syncer } from './syncer.js';
import type { Upkeep } from './upkeep.js';

/**
 * About how much memory a closed engine takes. WeakRefs to the engine keep that memory in use until
 * the event loop turns.
 */
const CLOSED_ENGINE_BYTES = 64 << 10;

interface EngineParts extends EngineCore {
  readonly attachments: Attachments;
  readonly background: Background;
  readonly compactor: Compactor;
  readonly lateEdits: LateEdits;
  readonly rescuer: Rescuer;
  readonly syncer: Syncer;
  readonly upkeep: Upkeep | undefined;
}

/** Saves late edits, completes snapshots and syncs. With `isLast` it also updates the index file. */
export function finishPendingWork(engine: EngineParts, isLast: boolean): void {
  engine.background.confirm();
  const { links, watches } = engine.lateEdits;
  try {
    if (isLast) links?.end();
    else links?.saveAll();
  } finally {
    watches?.checkAll();
    engine.compactor.finish();
    engine.warnings.deliver();
    engine.syncer.finish();
    if (isLast) engine.upkeep?.finish();
  }
}

/** Cancels whatever still runs, and frees the files and the memory. */
export function closeParts(engine: EngineParts): void {
  engine.background.close();
  engine.lateEdits.watches?.close();
  engine.attachments.close();
  engine.upkeep?.close();
  engine.backend.close();
  engine.rescuer.forget();
  engine.state.close();
  noteKept(CLOSED_ENGINE_BYTES);
  engine.warnings.deliver();
}
