import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { diskWith, newPath, systemError } from '../../support/index.js';

const PAGE_BYTES = 4096;
const pagesOf = (bytes) => Math.ceil(bytes / PAGE_BYTES);

/** The bytes of all files below a folder, in whole pages. */
export function bytesUnder(folder) {
  const sizeOf = (name) => {
    const stats = fs.statSync(join(folder, name));
    return stats.isFile() ? pagesOf(stats.size) : 1;
  };
  const names = fs.readdirSync(folder, { recursive: true });
  return PAGE_BYTES * names.reduce((pages, name) => pages + sizeOf(name), 0);
}

/** A real folder that holds no more than `capacityBytes`, as a disk of that size would. */
export function smallDisk(capacityBytes) {
  const folder = newPath();
  fs.mkdirSync(folder);
  const freePages = () => Math.max(pagesOf(capacityBytes) - pagesOf(bytesUnder(folder)), 0);
  const disk = diskWith({
    write(real, fd, bytes, start, length, position) {
      const pages = pagesOf(fs.fstatSync(fd).size);
      if (pagesOf(position + length) <= pages) return real(fd, bytes, start, length, position);
      const room = (pages + freePages()) * PAGE_BYTES - position;
      if (room <= 0) throw systemError('ENOSPC');
      return real(fd, bytes, start, Math.min(length, room), position);
    },
    makeOneDirectory(real, ...args) {
      if (freePages() === 0) throw systemError('ENOSPC');
      real(...args);
    },
    freeBytes: () => freePages() * PAGE_BYTES,
    sync() {},
  });
  /** Uses up all free space, as another program's log might. */
  const fillUp = () =>
    fs.appendFileSync(join(folder, 'log'), Buffer.alloc(freePages() * PAGE_BYTES));
  return { folder, path: join(folder, 'store'), disk, fillUp };
}

/** Runs a program with a tmpfs of this size mounted at `folder`. No other process sees the mount. */
export function runOnTmpfs(size, folder, ...command) {
  const script = 'mount -t tmpfs -o size="$1" none "$2" && shift 2 && exec "$@"';
  const args = ['-Urm', 'sh', '-c', script, 'sh', size, folder, ...command];
  return spawnSync('unshare', args, { encoding: 'utf8' });
}
