import { printWarning } from './output.js';
import { advance, beginProgress } from './progress.js';
import type { Reporter } from './transfer/reporter.js';

/** Shows the progress and the warnings of an import or export on the standard error. */
export const reporter: Reporter = { beginProgress, advance, warn: printWarning };
