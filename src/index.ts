import { setAttachmentFormats } from './core/store/attachment-formats.js';
import { formatsForAttachments } from './files/formats/for-attachments.js';

export { registerType } from './core/codec/register.js';
export type {
  FieldTypeDefinition,
  TypeDefinition,
  WrappedTypeDefinition,
} from './core/codec/types.js';
export { openStore } from './core/collections/open.js';
export { persistentObject } from './core/collections/object.js';
export { storeOf } from './core/collections/store-of.js';
export { PersistentDict, PersistentList, PersistentSet } from './core/collections/store.js';
export type {
  CollectionOptions,
  Migration,
  Store,
  StoreOptions,
  StoreStats,
} from './core/collections/store.js';
export { type ErrorCode, PerdureError, type Warning } from './errors.js';
export { toPlain } from './core/live/to-plain.js';
export type { Attachment } from './core/store/attachment.js';
export type { AttachOptions } from './core/store/attach-options.js';
export type { Change, CommitEvent } from './core/store/events.js';
export type { LockOptions, Where } from './core/store/options.js';
export type { WaitOptions } from './options.js';

// The build moves this call into the file that every entry point loads. So attachments also work in
// a program that imports only `perdure/queue`.
setAttachmentFormats(formatsForAttachments);
