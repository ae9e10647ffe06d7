// The interfaces between a backend and the state (the data in memory, in `core/state/`). A backend
// hands over payloads without looking into them, and the state remembers their file offsets instead
// of keeping the values in memory.

/**
 * Receives the snapshots and commits that a backend reads. A method that throws must have changed
 * nothing.
 */
export interface Follower {
  /**
   * Replaces the whole state with a snapshot's. Each chunk is valid until the next is asked for. If
   * the snapshot is a file, the backend keeps `fileOffset` pointing at the latest chunk.
   */
  restore(generation: number, chunks: Iterable<Buffer>, fileOffset?: FileOffset): void;
  /** Applies the next commit. The payload is valid until this returns. */
  apply(generation: number, payload: Buffer, fileOffset?: FileOffset): void;
  /** Replaces the whole state by that of an index file, which points into `files`. */
  resume?(generation: number, chunks: ChunkReader, files: StoredFile[]): void;
  /**
   * Reads the parts of the index file that `resume` skipped, and releases the file, so that
   * removing it frees its space.
   */
  releaseIndex?(): void;
}

/** Reads the chunks of an index file in order. Each method throws if the file holds anything else. */
export interface ChunkReader {
  /** The index file itself, with the generation that it describes. */
  readonly file: StoredFile;
  /** Valid until the next call. */
  next(): Buffer;
  /** Reads the next chunk straight into `target`, which must have exactly its length. */
  into(target: Uint8Array): void;
  /**
   * Like `into`, but skips the chunk and returns a function that reads it later. That function
   * works for as long as `file` is retained, never throws, and returns whether the chunk was
   * intact. `later` returns undefined if a damaged chunk could not be recovered by then. Use `into`
   * in that case.
   */
  later(target: Uint8Array): (() => boolean) | undefined;
  /** Checks that the file is whole, and has no more chunks. */
  end(): void;
}

/** The file and the offset at which a payload starts. */
export interface FileOffset {
  file: StoredFile;
  offset: number;
}

/** A snapshot, a journal or an index file, from which bytes are read when they are needed. */
export interface StoredFile {
  /** The generation of a snapshot or an index file, or that of a journal's first commit. */
  readonly generation: number;
  /** Keeps the file readable, even after it is deleted, until a matching call of `release`. */
  retain(): void;
  release(): void;
  size(): number;
  /** Reads at least `needed` and at most `most` bytes, or fewer if the file ends. Returns the count. */
  read(into: Uint8Array, position: number, needed: number, most: number): number;
  /** Makes the error for bytes that could not be read. Without a `cause`, they failed their checksum. */
  explain(offset: number, cause: unknown): Error;
  /**
   * If this file is damaged: the generation at which to read the store instead. That is the
   * generation of the latest snapshot that is no newer than `upTo` and covers every commit in this
   * file. An index file returns its own generation.
   */
  findFallback(upTo: number): number | undefined;
  /** Reads the store again up to that generation, as an open would. */
  readFallback(generation: number, follower: Follower): void;
}
