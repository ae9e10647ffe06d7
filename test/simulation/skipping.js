import fs from 'node:fs';
import { join } from 'node:path';
import { callers } from './callers.js';

const LIB = join(import.meta.dirname, '../../dist/lib');
/** In a bundled file of dist/lib/, each module starts with this comment. */
const TITLE = '// Source: ';
const CALL =
  /(?:\.#?|^\s*)(sync|trySync|syncDirectory|syncAncestors|syncInBackground|rewrite)(?:\$\d)?\(.*;$/;
const FUNCTION = /^(?:export )?(?:async )?function\*? (\w+)|^ {4}(?:static |async )?(#?\w+)\(.*\{$/;

/**
 * Finds the calls that sync, or that rewrite data before a sync, in the built code of these source
 * folders. Returns a Map by name. A name is the call's file and function, such as
 * `staged-file finish`. Later calls in the same function add a number, starting at 2.
 */
export function syncCalls(...folders) {
  const calls = new Map();
  for (const file of fs.readdirSync(LIB).filter((name) => name.endsWith('.cjs'))) {
    const path = join(LIB, file);
    let folder, source, owner, count;
    for (const [index, line] of fs.readFileSync(path, 'utf8').split('\n').entries()) {
      if (line.startsWith(TITLE)) [folder, source] = line.split('/').slice(-2);
      const start = FUNCTION.exec(line);
      if (start) [owner, count] = [start[1] ?? start[2], 0];
      const callee = folders.includes(folder) && CALL.exec(line)?.[1];
      if (!callee) continue;
      const name = `${source} ${owner}${++count > 1 ? ` ${count}` : ''}`;
      calls.set(name, { path, line: index + 1, callee });
    }
  }
  return calls;
}

/**
 * Returns a `wrap` that turns one call from `syncCalls` into a no-op. A `wrap` gets the name and
 * function of each disk call in the simulation, and returns the function to run instead.
 */
export function skipping({ path, line, callee }) {
  const isThere = (site) => site.getLineNumber() === line && site.getFileName() === path;
  const isConcerned = (name) => name.startsWith(callee === 'rewrite' ? 'write' : 'sync');
  const skip = (...args) => (callee === 'rewrite' ? args[3] : args[1]?.(null));
  return (name, call) => (isConcerned(name) && callers(30).some(isThere) ? skip : call);
}
