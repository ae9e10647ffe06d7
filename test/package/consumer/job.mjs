import * as perdure from './perdure.mjs';
import work from './work.cjs';

void work(perdure);
