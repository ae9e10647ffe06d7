export { defineModel } from './define.js';
export { fileOf, type ModelFile } from './file-of.js';
export { optionalDate } from './optional-date.js';
export type { Converter, ListOptions, ModelOptions, ModelStorage } from './options.js';
export type { Model, ModelEvent } from './types.js';
