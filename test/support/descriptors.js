// Which files this process has open. Linux lists them in /proc. Elsewhere each descriptor is tried.
import fs from 'node:fs';
import { join } from 'node:path';
import { canCheck, has } from './needs.js';

/** Descriptors are given out from the lowest that is free, and no test holds this many. */
const MOST_DESCRIPTORS = 512;

function unless(codes, call) {
  try {
    return call();
  } catch (error) {
    if (!codes.includes(error.code)) throw error;
  }
}

/** The open paths within a folder. The path of a deleted file ends with `(deleted)`. Needs /proc. */
export function openFiles(within) {
  const targetOf = (fd) => unless(['ENOENT'], () => fs.readlinkSync(`/proc/self/fd/${fd}`)) ?? '';
  const targets = fs.readdirSync('/proc/self/fd').map(targetOf);
  return targets.filter((target) => `${target}/`.startsWith(`${within}/`));
}

function openInodes() {
  const inodeOf = (fd) => unless(['EBADF'], () => fs.fstatSync(fd, { bigint: true }).ino) ?? [];
  return Array.from({ length: MOST_DESCRIPTORS }, (_, fd) => inodeOf(fd)).flat();
}

function inodesWithin(folder) {
  const names = fs.existsSync(folder) ? ['', ...fs.readdirSync(folder, { recursive: true })] : [];
  // Windows gives EPERM for a file that is deleted and still open.
  const inodeOf = (path) =>
    unless(['ENOENT', 'EPERM'], () => fs.statSync(path, { bigint: true }).ino);
  return new Set(names.map((name) => inodeOf(join(folder, name))));
}

/**
 * Counts this process's open descriptors. Pass a folder to count only those within it, since the
 * garbage collector may close other tests' descriptors at any moment. Without /proc, deleted files in
 * the folder cannot be counted, and the check is reported as left out.
 */
export function openDescriptors(within) {
  if (!within) return (has('proc') ? fs.readdirSync('/proc/self/fd') : openInodes()).length;
  if (canCheck('proc')) return openFiles(within).length;
  const inodes = inodesWithin(within);
  return openInodes().filter((inode) => inodes.has(inode)).length;
}
