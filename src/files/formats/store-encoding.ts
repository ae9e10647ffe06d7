// Converts between values and the store's encoding, for `.msgpack` files and trees.
import { type Encoder, Refusal } from '../../core/codec/encoder.js';
import { formatPath } from '../../core/codec/path.js';
import { unpackAll } from '../../core/codec/reader.js';
import { Shapes } from '../../core/codec/shapes.js';
import type { TypeRegistry } from '../../core/codec/types.js';
import { decode } from '../../core/state/decode.js';
import type { Value } from '../../core/state/node.js';
import { PerdureError } from '../../errors.js';

/** Encodes a value with no limit on its size. The result is a view of the encoder's own buffer. */
export function packForFile(
  encoder: Encoder,
  value: unknown,
  types: TypeRegistry,
  path: string,
): Buffer {
  try {
    encoder.start(types, undefined, 0).maxBytes = Infinity;
    encoder.value(value);
    return encoder.out.view();
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    const where = formatPath('value', error.path);
    throw new PerdureError(error.code, `Cannot write ${where} to ${path}: ${error.message}.`);
  }
}

/** Decodes the output of {@link packForFile} to nodes. */
export function unpackNodes(bytes: Buffer): Value {
  const values = unpackAll(bytes);
  if (values.length !== 1) throw new Error('expected exactly one value');
  return decode(values[0], new Shapes(), 0);
}
