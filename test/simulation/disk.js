import { resolve, sep } from 'node:path';
import { Beacons } from '../../dist/storage/disk/beacons.js';
import { Owners } from '../../dist/storage/disk/owner.js';
import { systemError as newError } from '../support/index.js';
import { has } from '../support/needs.js';
import { SimulatedDirectory, SimulatedFile } from './medium.js';

/** The calls that go through `SimulatedDisk.hook`. The others cannot fail. */
const CALLS = `open close read write truncate sync syncInBackground syncDirectory statOpen stat list
  makeDirectory makeOneDirectory removeDirectory modified touch rename remove realPath tryLock
  details changed readLink setMode setOwner listKinds readText`.split(/\s+/);
/**
 * Declares all the calls at once. In V8, an object that gets this many properties one by one is slow
 * to copy, and each open of a store copies it.
 */
const SLOTS = Object.fromEntries(CALLS.map((name) => [name, null]));
const LEASE_TOKEN = /\+\d+(\+[0-9a-f]+)$/;

const HAS_PROC = has('proc');

const errors = {};
const knownPaths = new Map();
let lastChangeNs = 0n;

/** One error for each code, since making a stack trace costs more than a simulated call. */
export const systemError = (code) => (errors[code] ??= newError(code));

/** One machine's disk, in memory. Each process gets a `FileSystem` of its own from `mount`. */
export class SimulatedDisk {
  nowMs = 0;
  /** Rises whenever a power cut could have a new outcome. */
  version = 0;
  /** Intercepts each call. It gets the process, the call's name and arguments, and the function to run. */
  hook = (_process, _name, args, call) => call(...args);
  #syncs = [];
  #temporary;

  /** Without a `platform` from `PLATFORMS`, it has the rules of Linux. */
  constructor(platform, root = new SimulatedDirectory()) {
    this.platform = platform;
    this.root = root;
  }

  mount() {
    return new SimulatedProcess(this);
  }

  /**
   * Returns a copy of this disk as a power cut would leave it. This disk is unchanged. Each unsynced
   * sector, file size, creation, rename and deletion survives with a chance of `percent` in 100. The
   * copy's `wasCertain` is true if nothing was left to chance.
   */
  afterCut(random, percent) {
    let draws = 0;
    const cut = {
      keeps: () => (draws++, random(100) < percent),
      sectorBytes: [32, 128, 512, 4096][random(4)],
      filler: random(4) === 0 ? 0xa5 : 0,
    };
    const disk = new SimulatedDisk(this.platform, this.root.afterCut(cut));
    disk.#temporary = this.#temporary?.afterCut(() => 0, 100);
    return Object.assign(disk, { wasCertain: draws === 0 });
  }

  /** A second disk, which holds the beacons on a system without `/proc`. It gets no faults. */
  get temporary() {
    return (this.#temporary ??= new SimulatedDisk());
  }

  /** Completes the pending background syncs. */
  finishSyncs() {
    for (const finish of this.#syncs.splice(0)) finish();
  }

  later(finish) {
    this.#syncs.push(finish);
  }

  find(path) {
    let node = this.root;
    for (const name of namesIn(path)) node = node?.entries?.get(name);
    return node;
  }

  change(node, change) {
    this.version++;
    node.change(change);
    node.modifiedNs = ++lastChangeNs;
  }
}

class SimulatedProcess {
  isDead = false;
  #disk;
  #open = new Map();
  #lastFd = 0;
  #onTemporary;
  #owners;

  constructor(disk) {
    this.#disk = disk;
    /**
     * The raw system calls. `fs` is the same calls behind the platform's layer, if any, and is what
     * perdure uses.
     */
    this.system = {
      ...SLOTS,
      now: () => disk.nowMs,
      sleep: (ms) => void (disk.nowMs += ms),
      unlock: (fd) => this.#unlock(this.#open.get(fd)),
      lockHolder() {},
      freeBytes: () => Infinity,
    };
    const calls = disk.platform?.calls(disk, this);
    for (const name of CALLS) {
      const call = calls?.[name] ?? this[name].bind(this);
      this.system[name] = (...args) => {
        if (this.isDead) throw systemError('ESRCH');
        return disk.hook(this, name, args, call);
      };
    }
    if (!HAS_PROC || (disk.platform && !disk.platform.hasProc)) {
      this.system.owners = {
        self: () => this.#withBeacons().self(),
        isAlive: (owner) => this.#withBeacons().isAlive(owner),
      };
    }
    this.fs = disk.platform?.layer(this.system) ?? this.system;
  }

  get openCount() {
    return this.#open.size;
  }

  /** Kills the process. Its writes stay in the page cache, and its locks are released. */
  kill() {
    for (const fd of this.#open.keys()) this.close(fd);
    this.#onTemporary?.kill();
    this.isDead = true;
  }

  open(path, mode) {
    let file = this.#disk.find(path);
    if (file ? mode === 'create' : mode !== 'create' && mode !== 'ensure') {
      throw systemError(file ? 'EEXIST' : 'ENOENT');
    }
    file ??= this.#add(path, Object.assign(new SimulatedFile(), { maker: this }));
    this.#open.set(++this.#lastFd, { file, mode, heard: file.failures, lock: file });
    file.openCount++;
    return this.#lastFd;
  }

  close(fd) {
    const descriptor = this.#descriptor(fd);
    this.#unlock(descriptor);
    this.#open.delete(fd);
    if (--descriptor.file.openCount === 0) descriptor.file.onLastClose?.();
  }

  read(fd, into, start, length, position) {
    const { bytes, size } = this.#descriptor(fd).file.cache;
    if (position >= size) return 0;
    return bytes.copy(into, start, position, Math.min(size, position + length));
  }

  readText(path) {
    return this.#existing(path).cache.view().toString();
  }

  write(fd, from, start, length, position) {
    const data = Buffer.from(from.subarray(start, start + length));
    this.#disk.change(this.#writable(fd), { data, position });
    return length;
  }

  truncate(fd, size) {
    this.#disk.change(this.#writable(fd), { size });
  }

  sync(fd) {
    const descriptor = this.#descriptor(fd);
    const error = this.#sync(descriptor, descriptor.file.pending);
    if (error) throw error;
  }

  /** The sync covers only what was written before it began. */
  syncInBackground(fd, done) {
    const descriptor = this.#descriptor(fd);
    const changes = [...descriptor.file.pending];
    this.#disk.later(() => this.isDead || done(this.#sync(descriptor, changes)));
  }

  /** Makes the next sync through this descriptor fail. */
  spoil(fd) {
    this.#disk.version++;
    this.#descriptor(fd).file.failSync();
  }

  syncDirectory(path) {
    this.#disk.version++;
    this.#existing(path).sync();
  }

  statOpen(fd) {
    return describe(this.#descriptor(fd).file);
  }

  stat(path) {
    const node = this.#disk.find(path);
    return node && describe(node);
  }

  details(path) {
    const node = this.#disk.find(path);
    if (!node) return undefined;
    const { mode = 0o644, modifiedNs = 0n } = node;
    const { size, identity } = describe(node);
    return { size, identity, kind: kindOf(node), mode, modifiedNs, createdNs: node.createdNs };
  }

  changed(path) {
    const node = this.#disk.find(path);
    return node && Number(node.modifiedNs ?? 0);
  }

  /** This disk has no symbolic links. */
  readLink() {}

  setMode(fd, mode) {
    this.#descriptor(fd).file.mode = mode;
  }

  /** This disk has one user. */
  setOwner() {}

  listKinds(path) {
    const { entries } = this.#existing(path);
    if (!entries) throw systemError('ENOTDIR');
    return [...entries].map(([name, node]) => ({ name, kind: kindOf(node) }));
  }

  list(path) {
    const { entries } = this.#existing(path);
    // All simulated processes share one real thread, so a lease's holder would always look alive.
    // Rename a dead holder's token, so that it names a different holder.
    for (const [name, node] of path.endsWith('.lease') && !this.system.owners ? [...entries] : []) {
      if (node.maker?.isDead === false) continue;
      entries.delete(name);
      entries.set(name.replace(LEASE_TOKEN, '+0$1'), node);
    }
    return [...entries.keys()];
  }

  makeDirectory(path) {
    if (this.#disk.find(path)) return;
    this.makeDirectory(split(path)[0]);
    this.makeOneDirectory(path);
  }

  makeOneDirectory(path) {
    if (this.#disk.find(path)) throw systemError('EEXIST');
    this.#add(path, new SimulatedDirectory());
  }

  removeDirectory(path) {
    if (this.#existing(path).entries.size > 0) throw systemError('ENOTEMPTY');
    this.remove(path);
  }

  modified(path) {
    return this.#existing(path).modified;
  }

  touch(path, timeMs) {
    this.#existing(path).modified = timeMs;
  }

  rename(fromPath, toPath) {
    const node = this.#existing(fromPath);
    const old = this.#disk.find(toPath);
    if (old && kindOf(old) !== kindOf(node)) throw systemError(old.entries ? 'EISDIR' : 'ENOTDIR');
    if (old !== node && old?.entries?.size > 0) throw systemError('ENOTEMPTY');
    const [[source, from], [target, to]] = [split(fromPath), split(toPath)];
    if (source === target) return this.#disk.change(this.#existing(source), { from, to, node });
    this.#add(toPath, node);
    this.remove(fromPath);
  }

  remove(path) {
    const [parent, from] = split(path);
    this.#existing(path);
    this.#disk.change(this.#existing(parent), { from });
  }

  realPath(path) {
    this.#existing(path);
    return this.normalize(path);
  }

  /** On Windows the paths of this disk get a drive and backslashes, as all others have. */
  normalize(path) {
    return sep === '/' ? path : resolve(path);
  }

  hasLock(fd) {
    const descriptor = this.#descriptor(fd);
    return descriptor.lock.lockedBy === descriptor;
  }

  /** Makes a descriptor take this lock, and not that of its file. */
  lockThrough(fd, lock) {
    this.#descriptor(fd).lock = lock;
  }

  tryLock(fd) {
    const descriptor = this.#descriptor(fd);
    return (descriptor.lock.lockedBy ??= descriptor) === descriptor;
  }

  #withBeacons() {
    if (this.isDead) throw systemError('ESRCH');
    this.#onTemporary ??= this.#disk.temporary.mount();
    return (this.#owners ??= new Owners(new Beacons(this.#onTemporary.fs, ['/'])));
  }

  #unlock(descriptor) {
    if (descriptor && descriptor.lock.lockedBy === descriptor) descriptor.lock.lockedBy = undefined;
  }

  #sync(descriptor, changes) {
    const { file, heard } = descriptor;
    this.#disk.version++;
    file.sync(changes);
    descriptor.heard = file.failures;
    return heard < file.failures ? systemError('EIO') : null;
  }

  #add(path, node) {
    const [parent, to] = split(path);
    this.#disk.change(this.#existing(parent), { to, node });
    return node;
  }

  #existing(path) {
    const node = this.#disk.find(path);
    if (node) return node;
    throw systemError('ENOENT');
  }

  #descriptor(fd) {
    const descriptor = this.#open.get(fd);
    if (descriptor) return descriptor;
    throw systemError('EBADF');
  }

  #writable(fd) {
    const { file, mode } = this.#descriptor(fd);
    if (mode === 'read') throw systemError('EBADF');
    return file;
  }
}

/** Remembered, since the same few paths are looked up millions of times. */
export function namesIn(path) {
  let names = knownPaths.get(path);
  if (names) return names;
  if (knownPaths.size > 1000) knownPaths.clear();
  knownPaths.set(path, (names = withSlashes(path).split('/').filter(Boolean)));
  return names;
}

function withSlashes(path) {
  return sep === '/' ? path : path.replace(/^\w:/, '').replaceAll(sep, '/');
}

function split(given) {
  const path = withSlashes(given);
  const at = path.lastIndexOf('/');
  return [path.slice(0, at), path.slice(at + 1)];
}

function kindOf(node) {
  return node.entries ? 'directory' : 'file';
}

function describe(node) {
  return { size: node.cache?.size ?? 0, identity: String(node.number) };
}
