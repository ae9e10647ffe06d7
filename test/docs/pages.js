// The pages of the manual, and the other Markdown files of the project.
import fs from 'node:fs';
import { join, sep } from 'node:path';
import { ROOT } from '../support/programs.js';

const inDocs = fs
  .readdirSync(join(ROOT, 'docs'), { recursive: true })
  .map((name) => `docs/${name.replaceAll(sep, '/')}`);
const atTop = fs.readdirSync(ROOT).filter((name) => name !== 'README.md');

/** The README comes first. `page` is a path from the project's root. */
export const pages = ['README.md', ...[...inDocs, ...atTop].sort()]
  .filter((page) => page.endsWith('.md'))
  .map((page) => ({ page, text: fs.readFileSync(join(ROOT, page), 'utf8') }));
