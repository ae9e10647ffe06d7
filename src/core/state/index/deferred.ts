/** Reads one chunk of an index file into its column. Returns false if the chunk is damaged. */
type ChunkRead = () => boolean;

/** Called with the range of a column's words that a damaged chunk has filled with rubbish. */
type OnDamage = (start: number, end: number) => void;

/**
 * The chunks of a column that are still in the index file. Each is read when one of its words is first
 * needed, so an open does not wait for them.
 */
export class DeferredChunks {
  readonly #chunkWords: number;
  #reads: (ChunkRead | undefined)[];
  #left: number;
  #onDamage: OnDamage | undefined;

  /** `reads[i]` reads chunk `i` of the column. Any later chunks have been read already. */
  constructor(chunkWords: number, reads: ChunkRead[], onDamage?: OnDamage) {
    this.#chunkWords = chunkWords;
    this.#reads = reads;
    this.#left = reads.length;
    this.#onDamage = onDamage;
  }

  get isPending(): boolean {
    return this.#left > 0;
  }

  /** Reads the chunk that has this word, unless it has been read. */
  need(at: number): void {
    if (this.#left > 0) this.#read(Math.floor(at / this.#chunkWords));
  }

  readAll(): void {
    for (let chunk = 0; this.#left > 0; chunk++) this.#read(chunk);
  }

  /** Forgets the unread chunks, as when the column has been replaced. */
  cancel(): void {
    [this.#reads, this.#left, this.#onDamage] = [[], 0, undefined];
  }

  #read(chunk: number): void {
    const read = this.#reads[chunk];
    if (!read) return;
    if (!read()) this.#onDamage?.(chunk * this.#chunkWords, (chunk + 1) * this.#chunkWords);
    // Mark it as read only now. If `onDamage` throws, the chunk's rubbish must not count as loaded.
    this.#reads[chunk] = undefined;
    if (--this.#left <= 0) this.cancel();
  }
}

export const NOTHING_DEFERRED = new DeferredChunks(1, []);

/** Like `ColumnReader`, but reads only the column's last chunk, where new rows go, and defers the rest. */
export type DeferringReader = (
  length: number,
  hasRoom: boolean,
  onDamage: OnDamage,
) => [column: Uint32Array, deferred: DeferredChunks];
