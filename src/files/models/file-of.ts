import { invalid, quote } from '../../errors.js';
import { ModelInstance } from './instance.js';

/** The file behind an object of a model: see {@link fileOf}. */
export interface ModelFile {
  /** The file's current path. In a store or a storage of your own, the pattern with the key filled in. */
  readonly path: string;
  /** Whether the file exists. */
  readonly exists: boolean;
  /** Whether the file has changed since the object last loaded or saved it. */
  readonly modified: boolean;
  /** The file's text. Assigning a text that fits the model replaces the file and updates the object. */
  text: string;
  /**
   * Saves the changes made under `manual`, and keeps others' edits to other fields. Recreates the
   * file if it was deleted.
   */
  save(): void;
  /** Reads the file now, and discards unsaved changes. */
  load(): void;
}

/**
 * Returns the file behind one of a model's objects, to inspect, save or reload it. Throws
 * `PERDURE_INVALID` for any other object.
 */
export function fileOf(object: object): ModelFile {
  const instance = ModelInstance.of(object);
  if (!instance)
    throw invalid(`fileOf needs an object that a model returned, not ${quote(object)}.`);
  return {
    get path() {
      return instance.name;
    },
    get exists() {
      return instance.read() !== undefined;
    },
    get modified() {
      return instance.isModified();
    },
    get text() {
      return instance.getText();
    },
    set text(text) {
      if (typeof text !== 'string' || !text.isWellFormed()) {
        throw invalid(`The text of a file must be a well-formed string, not ${quote(text)}.`);
      }
      instance.outsideUpdate().setText(text);
    },
    save: () => instance.outsideUpdate().flush(),
    load: () => instance.outsideUpdate().reload(),
  };
}
