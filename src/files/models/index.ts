export type { AttachmentPlace, ModelAttachment, NewAttachment } from './attachment.js';
export { defineAsyncModel, defineModel } from './define.js';
export { fileOf, type ModelFile } from './file-of.js';
export { optionalDate } from './optional-date.js';
export type {
  AsyncModelOptions,
  AsyncModelStorage,
  Converter,
  ListOptions,
  ModelOptions,
  ModelStorage,
} from './options.js';
export type { AsyncModel, Model, ModelEvent } from './types.js';
