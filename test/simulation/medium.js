// Simulated files and directories. Each has two states: what programs see, and what is durable on the
// physical disk (the "medium"). The difference is a list of pending changes, of which a power cut may
// keep any part.

const NOTHING = Buffer.alloc(0);

/** Bytes that can grow. What lies past `size` is always zero. */
class Content {
  constructor(bytes) {
    this.bytes = bytes;
    this.size = bytes.length;
    this.isShared = true;
  }

  resize(size) {
    if (this.isShared || size > this.bytes.length) {
      const old = this.bytes;
      this.bytes = Buffer.allocUnsafe(
        Math.max(size, this.size) + (size > this.size ? size >> 1 : 0),
      );
      this.bytes.fill(0, old.copy(this.bytes, 0, 0, this.size));
      this.isShared = false;
    }
    if (size < this.size) this.bytes.fill(0, size, this.size);
    this.size = size;
  }

  write(data, position) {
    this.resize(Math.max(this.size, position + data.length));
    this.bytes.set(data, position);
  }

  apply(change) {
    if (change.data) this.write(change.data, change.position);
    else this.resize(change.size);
  }

  view() {
    return this.bytes.subarray(0, this.size);
  }
}

let lastNumber = 0;

export class SimulatedFile {
  number = ++lastNumber;
  pending = [];
  /** How many syncs have failed. As on Linux, each descriptor that was open reports a failure once. */
  failures = 0;
  lockedBy = undefined;
  openCount = 0;
  /** Set for a file that has been deleted, but keeps its name while it is open. */
  onLastClose = undefined;

  constructor(durable = NOTHING) {
    this.durable = durable;
    this.cache = new Content(durable);
  }

  change(change) {
    this.cache.apply(change);
    this.pending.push(change);
  }

  /** Puts these pending changes on the medium. */
  sync(changes) {
    const content = new Content(this.durable);
    for (const change of this.pending) if (changes.includes(change)) content.apply(change);
    this.durable = content.view();
    this.pending = this.pending.filter((change) => !changes.includes(change));
  }

  /** Fails a sync. The written pages are marked clean, so they stay readable but never become durable. */
  failSync() {
    this.failures++;
    this.pending = this.pending.filter((change) => !change.data);
  }

  afterCut(cut) {
    const content = new Content(this.durable);
    for (const change of this.pending) {
      const { data, position } = change;
      if (!data) {
        if (cut.keeps()) content.apply(change);
        continue;
      }
      const end = position + data.length;
      // The file's size can arrive without its data, and then shows zeros or an old file's bytes.
      if (end > content.size && cut.keeps()) {
        content.write(Buffer.alloc(end - content.size, cut.filler), content.size);
      }
      for (let at = position, next; at < end; at = next) {
        next = Math.min(end, at - (at % cut.sectorBytes) + cut.sectorBytes);
        if (cut.keeps()) content.write(data.subarray(at - position, next - position), at);
      }
    }
    return Object.assign(new SimulatedFile(content.view()), { mode: this.mode });
  }
}

function applyTo(entries, { from, to, node }) {
  if (from !== undefined) entries.delete(from);
  if (to !== undefined) entries.set(to, node);
}

export class SimulatedDirectory {
  number = ++lastNumber;
  createdNs = BigInt(this.number);
  pending = [];
  modified = 0;

  constructor(durable = new Map()) {
    this.durable = durable;
    this.entries = new Map(durable);
  }

  /** A creation has only `to`, a deletion only `from`, and a rename both. Each is atomic. */
  change(change) {
    applyTo(this.entries, change);
    this.pending.push(change);
  }

  sync() {
    for (const change of this.pending.splice(0)) applyTo(this.durable, change);
  }

  afterCut(cut) {
    const entries = new Map(this.durable);
    for (const change of this.pending) if (cut.keeps()) applyTo(entries, change);
    for (const [name, node] of entries) entries.set(name, node.afterCut(cut));
    return new SimulatedDirectory(entries);
  }
}
