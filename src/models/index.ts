export { defineModel } from './define.js';
export { fileOf, type ModelFile } from './file-of.js';
export type { Converter, ModelOptions, ModelStorage } from './options.js';
export type { Model, ModelEvent } from './types.js';
