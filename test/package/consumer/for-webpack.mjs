// Does the job, or serves as a second copy of perdure.
import { PersistentList, toPlain } from 'perdure';
import * as all from './perdure.mjs';
import work from './work.cjs';

// What is imported by name, webpack may rename.
globalThis.bundled = { ...all, PersistentList, toPlain };
if (process.argv[1].endsWith('webpack.cjs')) void work(globalThis.bundled);
