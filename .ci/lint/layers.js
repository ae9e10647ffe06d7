// The ESLint rule that keeps imports pointing down. docs/architecture.md says what each folder is for.
import { moduleAt, onEachImport } from './imports.js';

/** A file or folder of src/ may import from the rows below its own, but not from its neighbours in a row. */
const LAYERS = [
  ['cli'],
  ['cli/transfer'],
  ['queue', 'keyv'],
  ['index'],
  ['files/shelf', 'files/tree', 'files/models'],
  ['files/documents'],
  ['files/formats'],
  ['core/collections'],
  ['core/store'],
  ['core/live'],
  ['core/state'],
  ['core/codec'],
  ['storage/postgres', 'storage/repair'],
  ['storage/directory'],
  ['storage/backend', 'storage/failures'],
  ['storage/damage'],
  ['storage/disk'],
  ['storage/bytes', 'storage/async'],
  ['options'],
  ['errors'],
];

const DO_NO_IO = ['core/live', 'core/state', 'core/codec'];
const STORAGE_WITHOUT_IO = ['storage/bytes', 'storage/async'];

/** The most specific entry of LAYERS that contains the module. */
const layerOf = (name) =>
  LAYERS.flat()
    .filter((layer) => `${name}/`.startsWith(`${layer}/`))
    .sort((a, b) => b.length - a.length)[0];
const depthOf = (layer) => LAYERS.findIndex((row) => row.includes(layer));

function mayImport(from, to) {
  if (from === to) return true;
  const doesIo = to?.startsWith('storage/') && !STORAGE_WITHOUT_IO.includes(to);
  return depthOf(to) > depthOf(from) && !(DO_NO_IO.includes(from) && doesIo);
}

export const layers = {
  create({ filename, report }) {
    const name = moduleAt(filename);
    const from = layerOf(name);
    if (!from) {
      const message = `Give ${name} a place in .ci/lint/layers.js.`;
      return { Program: (node) => report({ node, message }) };
    }
    return onEachImport(name, (node, target, specifier) => {
      if (/^perdure(\/|$)/.test(specifier)) report({ node, message: 'Use a relative path.' });
      else if (target && !mayImport(from, layerOf(target)))
        report({ node, message: `${from} may not import ${target}: see docs/architecture.md.` });
    });
  },
};
