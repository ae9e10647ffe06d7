// What a backend and a state both know of each other. A backend hands out payloads without looking
// into them, and a state keeps their positions in place of the values.

/** What a backend reads into. A method that throws must have changed nothing. */
export interface Follower {
  /**
   * Replaces the whole state by a snapshot's. Each chunk is valid until the next is asked for. If the
   * snapshot is a file, `position` is always that of the latest chunk.
   */
  restore(generation: number, chunks: Iterable<Buffer>, fileOffset?: FileOffset): void;
  /** Applies the next commit. The payload is valid until this returns. */
  apply(generation: number, payload: Buffer, fileOffset?: FileOffset): void;
  /** Replaces the whole state by that of an index file, which points into `files`. */
  resume?(generation: number, chunks: ChunkReader, files: StoredFile[]): void;
  /** Reads what `resume` has left in the index file, so that removing the file frees its space. */
  releaseIndex?(): void;
}

/** Reads the chunks of an index file in order. Each method throws if the file holds anything else. */
export interface ChunkReader {
  /** The index file itself, with the generation that it describes. */
  readonly file: StoredFile;
  /** Valid until the next call. */
  next(): Buffer;
  /** Reads a chunk of this very length, straight into its place. */
  into(target: Uint8Array): void;
  /**
   * Passes over such a chunk. The result reads it for as long as `file` is retained, and tells whether it
   * was whole. That never throws. Without a result, nothing could make good its damage: use `into`.
   */
  later(target: Uint8Array): (() => boolean) | undefined;
  /** Checks that the file is whole, and has no more chunks. */
  end(): void;
}

/** Where a payload starts. */
export interface FileOffset {
  file: StoredFile;
  offset: number;
}

/** A snapshot, a journal or an index file, from which bytes are read when they are needed. */
export interface StoredFile {
  /** A snapshot's or an index's generation, or a journal's first. */
  readonly generation: number;
  /** Keeps the file readable, also after it is deleted, until `release` has been called as often. */
  retain(): void;
  release(): void;
  size(): number;
  /** Reads from `needed` to `most` bytes, unless the file ends first. Returns how many it has read. */
  read(into: Uint8Array, position: number, needed: number, most: number): number;
  /** The error for bytes that could not be read or, without a `cause`, did not have their checksum. */
  explain(offset: number, cause: unknown): Error;
  /**
   * The generation of the latest snapshot, at most `upTo`, that stands for all that this file holds. An index
   * gives its own.
   */
  findFallback(upTo: number): number | undefined;
  /** Reads the store anew up to that generation, as an open would. */
  readFallback(generation: number, follower: Follower): void;
}
