// `npm run test:exfat [-- WORD...]`: runs the packed package on an exFAT image, which ignores the case
// of names and has no links, modes or owners. It needs Linux, root, exfat-fuse and exfatprogs.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { atExit, findProgram, HOME, install, runScenarios } from './runner.js';

const IMAGE_BYTES = 1 << 30;
const PACKAGES = {
  'mkfs.exfat': 'exfatprogs',
  'mount.exfat-fuse': 'exfat-fuse',
  losetup: 'mount',
  umount: 'mount',
};

const pathOf = (program) => findProgram([program], ['/usr/sbin', '/sbin']);
// Synchronous, so that no signal can end the process between a step and the `atExit` that undoes it.
const call = (program, ...args) =>
  execFileSync(pathOf(program), args, { encoding: 'utf8', stdio: 'pipe', timeout: 60_000 });

function checkNeeds() {
  if (process.platform !== 'linux') throw new Error('This needs Linux.');
  const missing = [
    process.getuid() !== 0 && 'root, to mount an image',
    !fs.existsSync('/dev/loop-control') && 'loop devices (/dev/loop-control)',
    !fs.existsSync('/dev/fuse') && 'FUSE (/dev/fuse)',
    ...Object.entries(PACKAGES).map(
      ([program, name]) => !pathOf(program) && `${program}: install Debian's ${name}`,
    ),
  ].filter(Boolean);
  if (missing.length > 0) throw new Error(missing.map((it) => `This needs ${it}.`).join('\n'));
}

/** A new image for each scenario, so that one that damages it or ends its driver fails alone. */
function makeDisk() {
  const folder = fs.mkdtempSync(join(HOME, 'exfat-'));
  const [image, path] = [join(folder, 'image'), join(folder, 'disk')];
  fs.writeFileSync(image, '');
  fs.truncateSync(image, IMAGE_BYTES);
  fs.mkdirSync(path);
  call('mkfs.exfat', image);
  const device = call('losetup', '--find', '--show', image).trim();
  const detach = atExit(() => call('losetup', '--detach', device));
  call('mount.exfat-fuse', device, path);
  // Lazily, since a process that was just killed may still have files open.
  const unmount = atExit(() => call('umount', '--lazy', path));
  return { path, remove: () => (unmount(), detach(), fs.rmSync(image)) };
}

await runScenarios(async () => {
  checkNeeds();
  await install();
  const env = { TMPDIR: HOME };
  return [{ name: 'exfat', kind: 'exfat', command: [process.execPath], env, makeDisk }];
});
