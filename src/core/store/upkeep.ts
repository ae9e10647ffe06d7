import { ignoreErrors } from '../../errors.js';
import type { ValueFiles } from '../../storage/backend.js';
import type { EngineCore } from './engine-core.js';
import { Indexer } from './indexer.js';
import { Relocator } from './relocator.js';
import type { Rescuer } from './rescuer.js';

interface UpkeepEngine extends EngineCore {
  readonly rescuer: Rescuer;
  releaseIndex(): void;
}

/**
 * Keeps the index in step with a store's files: the relocator updates it in memory, and the indexer
 * writes it to disk. No method throws.
 */
export class Upkeep {
  readonly relocator: Relocator;
  /** Undefined if the store is read-only. */
  readonly indexer: Indexer | undefined;
  readonly #engine: UpkeepEngine;
  readonly #files: ValueFiles;
  /** Whether this thread has made a snapshot for which there is no index file yet. */
  #hasCompacted = false;

  constructor(engine: UpkeepEngine, files: ValueFiles) {
    this.#engine = engine;
    this.#files = files;
    this.indexer = engine.configuration.readOnly ? undefined : new Indexer(engine, files);
    this.relocator = new Relocator(engine, files, () => this.#afterRelocation());
  }

  /** Called after others' commits have been read, with their size. It takes no lock. */
  afterRead(bytes: number): void {
    this.relocator.advance(bytes);
  }

  afterCommit(bytes: number): void {
    this.relocator.advance(bytes);
    this.indexer?.advance(bytes);
  }

  /** Called when this thread has written the snapshot of a generation. */
  afterSnapshot(generation: number): void {
    const { storage } = this.#engine.state;
    this.relocator.ownSnapshotGeneration = generation;
    this.relocator.job?.advance(Infinity);
    // If the generations are equal, the new snapshot has replaced a damaged one, to which the rows
    // still point. Resetting the number makes them relocate.
    if (generation === storage.snapshotGeneration) storage.snapshotGeneration = 0;
    this.#startRelocation();
  }

  /** Called when this thread has compacted, even if no new snapshot was needed. */
  afterCompaction(): void {
    this.relocator.job?.advance(Infinity);
    this.#startRelocation();
  }

  /** If there is a snapshot that the rows do not point to yet, starts relocating to it and returns true. */
  relocateIfPossible(): boolean {
    const before = this.#engine.state.storage.snapshotGeneration;
    this.relocator.start();
    return (
      this.relocator.job !== undefined || this.#engine.state.storage.snapshotGeneration > before
    );
  }

  /**
   * Called from a timer, so that an idle thread still closes deleted files and writes the index
   * file if it is due.
   */
  whenIdle(): void {
    const engine = this.#engine;
    if (engine.draft || engine.configuration.at !== undefined) return;
    ignoreErrors(() => {
      engine.releaseIndex();
      if (!this.relocator.job && this.#files.holdsDeletedFile()) engine.refresh();
      this.indexer?.advance(0);
    });
  }

  /** Resolves when the work that is under way has ended. */
  async jobsDone(): Promise<void> {
    await this.relocator.job?.result();
    await this.indexer?.job?.result();
  }

  /** Before a close or an exit. */
  finish(): void {
    if (this.#hasCompacted) this.relocator.finish();
    this.indexer?.finish(() => this.relocator.finish());
  }

  close(): void {
    this.relocator.job?.cancel();
    this.indexer?.job?.cancel();
  }

  #startRelocation(): void {
    this.#hasCompacted = true;
    this.relocator.start();
    if (!this.relocator.job && this.#hasCompacted) this.#afterRelocation();
  }

  #afterRelocation(): void {
    this.#engine.rescuer.forget();
    if (this.#hasCompacted) this.indexer?.afterRelocation();
    this.#hasCompacted = false;
  }
}
