// The manual's links, and the paths that it names, lead to something.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join, posix } from 'node:path';
import { test } from 'uvu';
import { ROOT } from '../support/programs.js';
import { pages } from './pages.js';

const withoutCode = (text) => text.replace(/^( *)```[^]*?^\1```/gm, '');

/** The anchors that GitHub gives to a page's headings. */
function anchorsIn(text) {
  return [...withoutCode(text).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );
}

const links = pages.flatMap(({ page, text }) =>
  [...withoutCode(text).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)].map(
    ([, path, anchor]) => ({ page, target: path ? posix.join(page, '..', path) : page, anchor }),
  ),
);

test('every link leads to a file, and to a heading in it', () => {
  assert.ok(links.length > 100);
  const broken = links.filter(({ target, anchor }) => {
    if (!anchor) return !fs.existsSync(join(ROOT, target));
    return !anchorsIn(pages.find(({ page }) => page === target)?.text ?? '').includes(anchor);
  });
  assert.deepEqual(broken, []);
});

test('the README links to every page', () => {
  const linked = links.filter(({ page }) => page === 'README.md').map(({ target }) => target);
  const unlinked = pages.slice(1).filter(({ page }) => !linked.includes(page));
  assert.deepEqual(
    unlinked.map(({ page }) => page),
    [],
  );
});

test('the pages for contributors name only files and folders that exist', () => {
  const PATH = /`((?:src|test|bench|\.ci|cli|queue|keyv|files|core|storage)\/[\w./-]*)`/g;
  const paths = pages
    .filter(({ page }) => ['CONTRIBUTING.md', 'docs/architecture.md'].includes(page))
    .flatMap(({ text }) => [...text.matchAll(PATH)].map(([, path]) => path));
  assert.ok(paths.length > 100);
  const exists = (path) => ['.', 'src'].some((top) => fs.existsSync(join(ROOT, top, path)));
  assert.deepEqual(
    paths.filter((path) => !exists(path)),
    [],
  );
});

test.run();
