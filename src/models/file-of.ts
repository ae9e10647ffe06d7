import { quote } from '../codec/path.js';
import { Mirror } from '../documents/mirror.js';
import { handleOf } from '../live/handle.js';
import { invalid } from '../store/options.js';
import { Instance } from './instance.js';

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
  const host = handleOf(object)?.host;
  if (!(host instanceof Mirror && host.live === object && host.keeper instanceof Instance)) {
    throw invalid(`fileOf needs an object that a model gave, not ${quote(object)}.`);
  }
  const instance = host.keeper;
  const outsideUpdate = () => {
    if (!host.draft) return instance;
    throw invalid('The file of an object cannot be saved or loaded inside its own update.');
  };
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
      outsideUpdate().setText(text);
    },
    save: () => outsideUpdate().flush(),
    load: () => outsideUpdate().reload(),
  };
}
