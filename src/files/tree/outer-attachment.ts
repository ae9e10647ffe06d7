// Reads an outer attachment, which is one that holds others, from a tree that the first release saved.
// That release does not know the type, and saves it as a folder. The first member is the outer
// attachment's file. The inner files follow, in the order in which the outer file refers to them.
import { join } from 'node:path';
import { TypeRegistry, type WrappedType } from '../../core/codec/types.js';
import {
  ATTACHMENT_TYPE,
  OUTER_ATTACHMENT_TYPE,
  readReference,
} from '../../core/state/attachment-reference.js';
import { Attachment, OuterAttachment } from '../../core/store/attachment.js';
import { innerReferences } from '../../core/store/inner-attachments.js';
import { invalid } from '../../errors.js';
import type { FileSystem } from '../../storage/disk/file-system.js';
import { decodeFile, formatFor } from '../formats/registry.js';
import { readListed, readListing, type TreeItem } from './listing.js';

/** The `as` that the reader gives an outer attachment's folder. It is never written to a listing. */
export const OUTER_FOLDER = 'attachments';

/**
 * Marks an outer attachment's folder to be read as one value, since its members are not keys. Other
 * items stay as they are.
 */
export function withOuterAsFile(item: TreeItem): TreeItem {
  const isOuter = item.types?.at(-1)?.name === OUTER_ATTACHMENT_TYPE;
  return isOuter ? { ...item, as: OUTER_FOLDER, types: item.types?.slice(0, -1) } : item;
}

/** The outer attachment's value, with each inner attachment replaced by its own value. */
export function readOuterFolder(fs: FileSystem, folder: string, known: TypeRegistry): unknown {
  const paths = readListing(fs, folder).members.map(({ file }) => join(folder, file));
  const pathAt = (index: number, name: string) => {
    if (index in paths) return paths[index];
    const problem = `${folder} has no file for the attachment ${name}. Put an earlier copy back.`;
    throw invalid(problem);
  };
  const own = pathAt(0, 'itself');
  const bytes = readListed(fs, own);
  const indexes = new Map(innerReferences('.msgpack', bytes).map(({ id }, at) => [id, at + 1]));
  // An outer attachment refers to all those nested in it. Without this cache, each level
  // would double the work.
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
  // The cast is safe: a decoded value must be an object only if it becomes a live value.
  const decode = (state: unknown[]) => read(state) as object;
  return { name, class: owner, mutators: [], encode: () => [], decode };
}
