import { invalid, quote } from '../../errors.js';
import { ModelInstance } from './instance.js';

/** The file behind an object of a model: see {@link fileOf}. */
export interface ModelFile {
  /** Where the file lies now. In a store or a storage of your own, the pattern filled in. */
  readonly path: string;
  readonly exists: boolean;
  /** Whether the file has changed since the object last loaded or saved it. */
  readonly modified: boolean;
  /** The file's text. One that is assigned must fit the model, and the object then shows it. */
  text: string;
  /** Saves the changes made under `manual`, keeping edits to other fields. Remakes a deleted file. */
  save(): void;
  /** Reads the file now, and drops the changes that were not saved. */
  load(): void;
}

/** The file behind an object that a model gave. */
export function fileOf(object: object): ModelFile {
  const instance = ModelInstance.of(object);
  if (!instance) throw invalid(`fileOf needs an object that a model gave, not ${quote(object)}.`);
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
