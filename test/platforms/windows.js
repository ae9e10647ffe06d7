// `npm run test:windows [-- WORD...]`: runs the packed package on Windows' Node. On Linux that takes
// Wine, and Node 20 and 22 come from conda-forge. On Windows it uses the Node that runs this file.
// PERDURE_WINDOWS_NODE gives a node.exe to use instead, or several, separated as in PATH.
import { execFileSync, spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { homedir } from 'node:os';
import { delimiter, join, resolve } from 'node:path';
import { atExit, findProgram, HOME, install, IS_WINDOWS, run, runScenarios } from './runner.js';

const NODE_VERSIONS = [20, 22];
const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'perdure');

function givenNodes() {
  const given = process.env.PERDURE_WINDOWS_NODE;
  if (!given) return undefined;
  return given.split(delimiter).map((path) => {
    if (fs.existsSync(path)) return resolve(path);
    throw new Error(`PERDURE_WINDOWS_NODE names ${path}, which does not exist.`);
  });
}

async function fetchNodes() {
  const nodes = [];
  for (const version of NODE_VERSIONS) {
    const node = join(CACHE, `windows-node-${version}.exe`);
    nodes.push(node);
    if (fs.existsSync(node)) continue;
    const micromamba = findProgram(['micromamba']);
    if (!micromamba) {
      throw new Error(
        "Windows' Node is missing. Install micromamba, which fetches it, or set PERDURE_WINDOWS_NODE to a node.exe for x64.",
      );
    }
    console.log(`Fetching Node ${version} for Windows from conda-forge into ${CACHE}`);
    const prefix = join(HOME, `conda-${version}`);
    await run([
      ...[micromamba, 'create', '--yes', '--quiet', '--platform', 'win-64', '--prefix', prefix],
      ...['--override-channels', '--channel', 'conda-forge', `nodejs=${version}`],
    ]);
    // Copy and then rename, so that an interrupted copy is not later taken for the whole program.
    const staged = `${node}.${process.pid}`;
    fs.mkdirSync(CACHE, { recursive: true });
    fs.copyFileSync(join(prefix, 'node.exe'), staged);
    fs.renameSync(staged, node);
  }
  return nodes;
}

function findWine() {
  // Debian keeps wine64 off the PATH.
  const wine = findProgram(['wine64', 'wine'], ['/usr/lib/wine']);
  const server = findProgram(['wineserver'], ['/usr/lib/wine']);
  if (process.arch === 'x64' && wine && server) return { wine, server };
  throw new Error(
    "This needs Windows, or Wine on an x64 machine: install Debian's wine and wine64.",
  );
}

/** Creates a Wine prefix for this run, and returns the environment variables that select it. */
async function startWine({ wine, server }) {
  const env = {
    WINEPREFIX: join(HOME, 'wine'),
    WINEDEBUG: '-all',
    // No offer to download Mono or Gecko, and no entries in the desktop's menu.
    WINEDLLOVERRIDES: 'mscoree=;mshtml=;winemenubuilder.exe=',
    DISPLAY: '',
    WAYLAND_DISPLAY: '',
    TMPDIR: HOME,
    // Wine decodes the names of files by the locale.
    LC_ALL: 'C.UTF-8',
    TEST_DRIVE: 'C:',
  };
  fs.mkdirSync(env.WINEPREFIX);
  atExit(() => {
    const options = { env: { ...process.env, ...env }, timeout: 30_000 };
    for (const flag of ['--kill', '--wait']) spawnSync(server, [flag], options);
  });
  await run([server, '--persistent'], { env });
  await run([wine, 'wineboot', '--init'], { env });
  await run([wine, 'winecfg', '-v', 'win10'], { env });
  return env;
}

/** Gives a folder a drive letter, so that no scenario writes to the root of a real drive. */
function makeDrive() {
  const drive = [...'PQRSTUVW']
    .map((letter) => `${letter}:`)
    .find((it) => !fs.existsSync(`${it}\\`));
  if (!drive) throw new Error('This needs a free drive letter from P to W.');
  fs.mkdirSync(join(HOME, 'drive'));
  execFileSync('subst', [drive, join(HOME, 'drive')]);
  atExit(() => execFileSync('subst', [drive, '/d']));
  return drive;
}

async function targetOf(command, env) {
  const version = (await run([...command, '--print', 'process.versions.node'], { env })).trim();
  return { name: `node${parseInt(version)}`, kind: 'windows', command, env };
}

await runScenarios(async () => {
  if (IS_WINDOWS) {
    const nodes = givenNodes() ?? [process.execPath];
    const env = { TEST_DRIVE: makeDrive(), TEMP: HOME, TMP: HOME };
    await install();
    return Promise.all(nodes.map((node) => targetOf([node], env)));
  }
  const programs = findWine();
  const nodes = givenNodes() ?? (await fetchNodes());
  const [env] = await Promise.all([startWine(programs), install('--os=win32', '--cpu=x64')]);
  return Promise.all(nodes.map((node) => targetOf([programs.wine, node], env)));
});
