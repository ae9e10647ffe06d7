// The first release does not know an attachment that holds others, and saves its reference: a folder
// with the outer one's file, and then the inner files in the order in which that file names them.
import { join } from 'node:path';
import { TypeRegistry, type WrappedType } from '../../core/codec/types.js';
import type { FileSystem } from '../../storage/disk/file-system.js';
import { PerdureError } from '../../errors.js';
import { decodeFile, formatFor } from '../formats/registry.js';
import {
  ATTACHMENT_TYPE,
  OUTER_ATTACHMENT_TYPE,
  readReference,
} from '../../core/state/references.js';
import { Attachment, OuterAttachment } from '../../core/store/attachment.js';
import { innerReferences } from '../../core/store/inner-attachments.js';
import { type Item, readListed, readListing } from './listing.js';

/** The `as` of such a folder while it is read. No listing has it. */
export const OUTER_FOLDER = 'attachments';

/** The item of such a folder as that of one file, since its members are no keys. Any other as it is. */
export function withOuterAsFile(item: Item): Item {
  const isOuter = item.types?.at(-1)?.name === OUTER_ATTACHMENT_TYPE;
  return isOuter ? { ...item, as: OUTER_FOLDER, types: item.types?.slice(0, -1) } : item;
}

/** The outer one's value, with the value of each inner one in its place. */
export function readOuterFolder(fs: FileSystem, folder: string, known: TypeRegistry): unknown {
  const paths = readListing(fs, folder).members.map(({ file }) => join(folder, file));
  const pathAt = (index: number, name: string) => {
    if (index in paths) return paths[index];
    const problem = `${folder} has no file for the attachment ${name}. Put an earlier copy back.`;
    throw new PerdureError('PERDURE_INVALID', problem);
  };
  const own = pathAt(0, 'itself');
  const bytes = readListed(fs, own);
  const indexes = new Map(innerReferences('.msgpack', bytes).map(({ id }, at) => [id, at + 1]));
  // Each outer one names all below it, so without this the work would double with each level.
  const values = new Map<string, unknown>();
  const types = new TypeRegistry(known);
  const loadInner = (state: unknown[]) => {
    const { id, file } = readReference(state);
    if (!values.has(id)) {
      const path = pathAt(indexes.get(id) ?? -1, file);
      const [format] = formatFor(file).extensions;
      values.set(id, decodeFile(path, readListed(fs, path), { format, types }));
    }
    return values.get(id);
  };
  types.add(readOnlyType(ATTACHMENT_TYPE, Attachment, loadInner));
  types.add(readOnlyType(OUTER_ATTACHMENT_TYPE, OuterAttachment, ([value]) => value));
  return decodeFile(own, bytes, { format: 'msgpack', types });
}

function readOnlyType(
  name: string,
  owner: WrappedType['class'],
  read: (state: unknown[]) => unknown,
): WrappedType {
  // Only a live value needs to be an object.
  const decode = (state: unknown[]) => read(state) as object;
  return { name, class: owner, mutators: [], encode: () => [], decode };
}
