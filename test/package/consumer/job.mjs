import processes from 'node:child_process';
import * as perdure from 'perdure';
import work from './work.cjs';

work(perdure, processes, 'state-import');
