// The entry of the webpack bundle. Run directly, it runs work.cjs. Imported, it is a second copy of perdure.
import { PersistentList, toPlain } from 'perdure';
import * as all from './perdure.mjs';
import work from './work.cjs';

// Two exports are imported by name, to test that they still work if webpack renames them.
globalThis.bundled = { ...all, PersistentList, toPlain };
if (process.argv[1].endsWith('webpack.cjs')) void work(globalThis.bundled);
