import { type Encoder, Refusal } from '../../core/codec/encoder.js';
import { formatPath } from '../../core/codec/path.js';
import { unpackAll } from '../../core/codec/reader.js';
import { Shapes } from '../../core/codec/shapes.js';
import type { TypeRegistry } from '../../core/codec/types.js';
import { PerdureError } from '../../errors.js';
import { decode } from '../../core/state/decode.js';
import type { Value } from '../../core/state/node.js';

/** Runs the core's codec for a file, which has no limit on its size. The result is the encoder's. */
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

/** The nodes for what {@link packForFile} gave. */
export function unpackNodes(bytes: Buffer): Value {
  const values = unpackAll(bytes);
  if (values.length !== 1) throw new Error('expected exactly one value');
  return decode(values[0], new Shapes(), 0);
}
