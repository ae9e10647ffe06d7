// Turns a value into nodes before it is saved, by encoding and decoding it with the store's codec. So a
// tree accepts the same values as a store, and the planner has only nodes to deal with.
import { builtInNameOf } from '../../core/codec/built-in-types.js';
import { type Encodable, Encoder, SOURCE, sourceOf } from '../../core/codec/encoder.js';
import { isPrimitive } from '../../core/codec/format.js';
import { checkDefinition, globalTypes } from '../../core/codec/register.js';
import { type TypeDefinition, TypeRegistry } from '../../core/codec/types.js';
import type { Handle } from '../../core/live/handle.js';
import { ATTACHMENT_TYPE, OUTER_ATTACHMENT_TYPE } from '../../core/state/attachment-reference.js';
import { encodeValue } from '../../core/state/encode.js';
import { type Value, Wrapped } from '../../core/state/node.js';
import { plain } from '../../core/state/plain.js';
import { Attachment, OuterAttachment } from '../../core/store/attachment.js';
import { packForFile, unpackNodes } from '../formats/store-encoding.js';

/** The type of a `Map` with keys that are not primitives. Its state is `[key, value, key, value, ...]`. */
export const KEYED_MAP = '$KeyedMap';

/** Never instantiated. A type registry needs a class for each name. */
class KeyedMap {}

class TreeEncoder extends Encoder {
  /** The attachments found so far. Each is encoded as its index in this list. */
  readonly attachments: Attachment[] = [];
  /** The types of the store whose value is being written. */
  #storeTypes = globalTypes;

  override wrapped(
    owner: object,
    name: string,
    version: number | undefined,
    writeState: () => void,
  ): void {
    if (name !== ATTACHMENT_TYPE && name !== OUTER_ATTACHMENT_TYPE)
      return super.wrapped(owner, name, version, writeState);
    const found = owner instanceof Wrapped ? plain(owner, this.#storeTypes) : owner;
    // The cast is safe: the type's name shows that this is an attachment.
    const attachment = found as Attachment;
    // This attachment holds others. A copy of its file would refer to the store's files, so save its value.
    if (name === OUTER_ATTACHMENT_TYPE)
      return this.value(standIn(...Attachment.nodesOf(attachment)));
    const index = this.attachments.push(attachment) - 1;
    super.wrapped(owner, name, version, () => this.value(index));
  }

  override value(value: unknown, isElement?: boolean): void {
    const source = sourceOf(value) as Partial<Handle> | undefined;
    this.#storeTypes = source?.host?.types ?? this.#storeTypes;
    if (!source && value instanceof Attachment) {
      const name = value instanceof OuterAttachment ? OUTER_ATTACHMENT_TYPE : ATTACHMENT_TYPE;
      return this.wrapped(value, name, undefined, () => {});
    }
    if (!hasCompoundKeys(value)) return super.value(value, isElement);
    this.wrapped(value, KEYED_MAP, undefined, () => this.value([...value].flat()));
  }
}

function hasCompoundKeys(value: unknown): value is Map<unknown, unknown> {
  if (typeof value !== 'object' || value === null || sourceOf(value)) return false;
  const prototype = Reflect.getPrototypeOf(value);
  // A Map with properties of its own is left for the codec to refuse.
  if (!prototype || builtInNameOf(prototype) !== 'Map' || Reflect.ownKeys(value).length > 0) {
    return false;
  }
  return ![...(value as Map<unknown, unknown>).keys()].every(isPrimitive);
}

/** The global types, overridden by those in one call's option `types`. */
export function typesWith(definitions: readonly TypeDefinition[]): TypeRegistry {
  const types = new TypeRegistry(globalTypes);
  for (const definition of definitions) types.add(checkDefinition(definition));
  types.add({
    name: KEYED_MAP,
    class: KeyedMap,
    mutators: [],
    encode: () => [],
    decode: (flat: unknown[]) =>
      new Map(flat.flatMap((key, at) => (at % 2 ? [] : [[key, flat[at + 1]] as const]))),
  });
  return types;
}

/** A value as nodes. The node of an attachment holds its index in `attachments`. */
export function nodesOf(
  value: unknown,
  types: TypeRegistry,
  path: string,
): { node: Value; attachments: Attachment[] } {
  const encoder = new TreeEncoder();
  const node = unpackNodes(packForFile(encoder, value, types, path));
  return { node, attachments: encoder.attachments };
}

/** Wraps a node so that the codec encodes it like a live value. Its classes need not be registered. */
export function standIn(value: Value, types: TypeRegistry): object {
  const live = {};
  const source: Encodable = {
    live,
    writeTo: (to) => encodeValue(to, value),
    preview: () => live,
    copy: () => plain(value, types),
  };
  return Object.assign(live, { [SOURCE]: { ...source, host: { types } } });
}
