import { expect } from '../../core/codec/reader.js';
import type { Store } from '../../core/collections/store.js';
import { type AttachmentReference, readReference } from '../../core/state/attachment-reference.js';
import { referencesIn } from '../../core/state/find-attachments.js';
import type { Value } from '../../core/state/node.js';
import { chunksOf, IncomingBytes } from '../../core/store/attached-bytes.js';
import type { JsonObject } from '../../files/formats/json.js';
import { readRecord } from './notation.js';

/**
 * The export lines of a value's attachments: for each, a line that names it and then its bytes in
 * base64. Those in `sent` are skipped, and the others are added to it.
 */
export function* attachmentLines(
  store: Store,
  value: Value,
  sent: Set<string>,
): Generator<JsonObject> {
  const { state, backend } = store.engine;
  if (state.attachments.size === 0) return;
  for (const reference of referencesIn(value)) {
    if (sent.has(reference.id)) continue;
    sent.add(reference.id);
    yield { attachment: { ...reference } };
    for (const chunk of chunksOf(backend.blobs, reference))
      yield { base64: chunk.toString('base64') };
  }
}

/**
 * Stores the attachments that `attachmentLines` wrote. Their lines add nothing to a commit, so a
 * batch never ends after one. The entry that refers to an attachment is thus written under the same
 * lock, before a compaction can remove the attachment as unused.
 */
export class AttachmentReceiver {
  readonly #store: Store;
  #current: { reference: AttachmentReference; bytes: IncomingBytes } | undefined;

  constructor(store: Store) {
    this.#store = store;
  }

  /** Consumes the line if it belongs to an attachment, and returns whether it did. */
  receive(json: JsonObject): boolean {
    if (this.#current) this.#receiveBytes(json, this.#current.reference, this.#current.bytes);
    else if ('attachment' in json) {
      const { attachment } = readRecord(json, 'attachment');
      const { id, file, size, checksum } = readRecord(attachment, 'id', 'file', 'size', 'checksum');
      const reference = readReference([id, file, size, checksum]);
      const { backend, state } = this.#store.engine;
      const known = state.attachments.get(reference.id) ?? reference;
      expect(
        known.checksum === checksum && known.size === size,
        'the attachment that the store has under this id',
      );
      this.#current = { reference, bytes: new IncomingBytes(backend.blobs, reference.file) };
    } else return false;
    return true;
  }

  abort(): void {
    this.#current?.bytes.abort();
  }

  #receiveBytes(
    json: JsonObject,
    { size, checksum }: AttachmentReference,
    bytes: IncomingBytes,
  ): void {
    const { base64 } = json;
    expect(typeof base64 === 'string', "the rest of an attachment's bytes");
    bytes.write(Buffer.from(base64, 'base64'));
    if (bytes.size < size) return;
    expect(
      bytes.size === size && bytes.checksum === checksum,
      "bytes that fit the attachment's size and checksum",
    );
    bytes.finish();
    this.#current = undefined;
  }
}
