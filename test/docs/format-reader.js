// A reader of perdure's files that follows docs/reference/store-format.md, and uses none of perdure's code.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { Unpackr } from 'msgpackr';

const MAGIC = { store: 'PERDUREI', journal: 'PERDUREJ', snapshot: 'PERDURES' };
const [COMMIT, SEAL, MARK, CHUNK, END] = [1, 2, 3, 4, 5];
const HOLE = Symbol('hole');
const messagePack = new Unpackr({ useRecords: false, copyBuffers: true });
const isZeros = (bytes) => bytes.every((byte) => byte === 0);

function readFile(path, ending, generation, id) {
  const stem = ending === 'store' ? 'perdure' : String(generation).padStart(16, '0');
  const bytes = fs.readFileSync(join(path, `${stem}.${ending}`));
  assert.equal(bytes.toString('latin1', 0, 8), MAGIC[ending]);
  assert.equal(bytes.readUInt32LE(60), crc32(bytes.subarray(0, 60)));
  assert.ok(bytes.readUInt32LE(8) === 1 && bytes.readUInt32LE(12) <= 1);
  assert.equal(bytes.readUIntLE(32, 6), generation);
  assert.ok(isZeros(bytes.subarray(38, 40)) && isZeros(bytes.subarray(44, 60)));
  if (id) assert.deepEqual(bytes.subarray(16, 32), id);
  return bytes;
}

function salted(file, start, end) {
  const salt = file.readUInt32LE(40);
  return start === end ? salt : crc32(file.subarray(start, end), salt);
}

function headAt(file, at) {
  if (!(file[at + 24] >= COMMIT && file[at + 24] <= END)) return undefined;
  if (file.readUInt32LE(at) !== salted(file, at + 4, at + 25)) return undefined;
  return {
    end: at + 26 + file.readUInt32LE(at + 8),
    generation: file.readUIntLE(at + 12, 6),
    synced: file.readUIntLE(at + 18, 6),
    kind: file[at + 24],
  };
}

function recordAt(file, at) {
  const head = headAt(file, at);
  if (!head || file[head.end - 1] !== 0x0a) return undefined;
  if (file.readUInt32LE(at + 4) !== salted(file, at + 25, head.end - 1)) return undefined;
  return { ...head, payload: file.subarray(at + 25, head.end - 1) };
}

/** Holds a stored map or object, so that the same code can edit both. Arrays and sets are held natively. */
class Fields extends Map {
  /** 'map', 'object' or 'bare'. */
  form;
  /** An instance's type, version and hidden keys. */
  instance;

  constructor(form, pairs = []) {
    super(pairs);
    this.form = form;
  }
}

class State {
  shapes = [];
  migrations = [];
  collections = new Map();
  nextId = 0;
  /** The listed attachments by id. */
  attachments = new Map();
  /** The operation codes and value tags that the reader has seen. */
  seen = new Set();

  value = (wire) => {
    if (!Array.isArray(wire)) return wire;
    if (wire.length === 0) return HOLE;
    const [tag, ...rest] = wire;
    this.seen.add(tag >= 0 ? 'shape' : tag);
    if (tag === -10) {
      const instance = {
        type: this.value(rest[0]),
        version: rest[1],
        hidden: rest[2].map(this.value),
      };
      return Object.assign(this.value(rest[3]), { instance });
    }
    const parts = rest.map(this.value);
    const pairs = () => parts.flatMap((key, i) => (i % 2 ? [] : [[key, parts[i + 1]]]));
    if (tag >= 0)
      return new Fields(
        'object',
        this.shapes[tag].map((key, i) => [key, parts[i]]),
      );
    const [first, second, third] = parts;
    return {
      1: () => parts,
      2: () => new Fields('object', pairs()),
      3: () => undefined,
      4: () => BigInt(`0x${first.replace('-', '')}`) * (first[0] === '-' ? -1n : 1n),
      5: () => first.toString('utf16le'),
      6: () => new Fields('map', pairs()),
      7: () => new Set(parts),
      8: () => ({ className: first, bytes: second }),
      9: () => new Fields('bare', pairs()),
      11: () => ({ type: first, version: second, state: third }),
    }[-tag]();
  };

  entry(bytes) {
    const [generation, ordinal, wire] = messagePack.unpack(bytes);
    assert.ok(generation >= 1 && ordinal >= 0);
    return this.value(wire);
  }

  apply(payload) {
    for (const [code, ...fields] of messagePack.unpackMultiple(payload)) {
      this.seen.add(code);
      if (code <= 8) this.edit(code, ...fields);
      else if (code === 9) this.create(...fields.map(this.value));
      else if (code === 10) this.collections.delete(fields[0]);
      else if (code === 11) this.shapes.push(fields.map(this.value));
      else if (code === 12) this.migrations.push(this.value(fields[0]));
      else if (code === 13) this.refer(...fields.map(this.value));
      else if (code === 32) this.append(...fields);
      else if (code === 33) this.nextId = fields[0];
      else assert.fail(`unknown step ${code}`);
    }
  }

  create(id, name, kind) {
    assert.ok(id >= this.nextId);
    this.nextId = id + 1;
    const root = [new Fields('map'), [], new Set(), new Fields('object')][kind];
    this.collections.set(id, { name, root });
  }

  refer(id, file, size, checksum, gone) {
    this.attachments.set(id, { file, size, checksum, gone });
  }

  edit(code, id, path, first, second, third) {
    const step = (parent, key) => (Array.isArray(parent) ? parent[key] : parent.get(key));
    const target = path.map(this.value).reduce(step, this.collections.get(id).root);
    const item = (bytes) => {
      if (bytes === null) return HOLE;
      return path.length === 0 ? this.entry(bytes) : this.value(messagePack.unpack(bytes));
    };
    const resize = (length) => {
      while (target.length < length) target.push(HOLE);
      target.length = length;
    };
    const put = (element) => {
      resize(Math.max(target.length, first + 1));
      target[first] = element;
    };
    const isArray = Array.isArray(target);
    [
      () => (isArray ? put(item(second)) : target.set(this.value(first), item(second))),
      () => target.add(this.value(first)),
      () => (isArray ? put(HOLE) : target.delete(this.value(first))),
      () => target.clear(),
      () => target.splice(first, second, ...third.map(item)),
      () => resize(first),
      () => target.reverse(),
      () => target.splice(0, Infinity, ...first.map((index) => target[index])),
      () => Object.assign(target, { version: first, state: item(second) }),
    ][code]();
  }

  append(id, keys, lengths, bytes) {
    const { root } = this.collections.get(id);
    let end = 0;
    const values = lengths.map((n) => (n ? this.entry(bytes.subarray(end, (end += n))) : HOLE));
    if (Array.isArray(root)) root.push(...values);
    else if (root instanceof Set) for (const key of keys) root.add(this.value(key));
    else keys.forEach((key, i) => root.set(this.value(key), values[i]));
  }
}

/** The JavaScript value that a stored one stands for. `types` has the class of each registered name. */
function native(value, types) {
  const convert = (part) => native(part, types);
  if (Array.isArray(value)) {
    const array = new Array(value.length);
    value.forEach((element, i) => element !== HOLE && (array[i] = convert(element)));
    return array;
  }
  if (value instanceof Fields) {
    if (value.form === 'map') return new Map([...value].map(([key, part]) => [key, convert(part)]));
    const { type = '$Object', hidden = [] } = value.instance ?? {};
    const { prototype } = types[type] ?? globalThis[type.slice(1)];
    const object = Object.create(value.form === 'bare' ? null : prototype);
    for (const [key, part] of value) {
      Object.defineProperty(object, key, {
        value: convert(part),
        enumerable: !hidden.includes(key),
      });
    }
    return object;
  }
  if (value?.className) {
    const { buffer } = new Uint8Array(value.bytes);
    return value.className === 'ArrayBuffer' ? buffer : new globalThis[value.className](buffer);
  }
  if (!value?.type) return value;
  const state = convert(value.state);
  if (value.type === '$RegExp')
    return Object.assign(RegExp(state[0], state[1]), { lastIndex: state[2] });
  if (value.type === '$Attachment') {
    const [id, file, size, checksum, name] = state;
    return { id, file, size, checksum, name };
  }
  if (value.type === '$Date') return new Date(state);
  return value.type === '$URL' ? new URL(state) : new types[value.type](state, value.version);
}

function restore(path, generation, id) {
  const state = new State();
  if (generation === 0) return state;
  const file = readFile(path, 'snapshot', generation, id);
  for (let at = 64, count = 0; ; count++) {
    const record = recordAt(file, at);
    if (record?.generation !== count) return undefined;
    if (record.kind === END) return state;
    assert.deepEqual([record.kind, record.synced], [CHUNK, 0]);
    state.apply(record.payload);
    at = record.end;
  }
}

/** Reads the store at a path. Returns its verdict (`clean`, `torn` or `corrupt`), generation and contents. */
export function readStore(path, types = {}) {
  const id = readFile(path, 'store', 0).subarray(16, 32);
  const [journals, snapshots] = ['journal', 'snapshot'].map((ending) => {
    const names = fs.readdirSync(path).filter((name) => name.slice(16) === `.${ending}`);
    return names.sort().map((name) => parseInt(name, 10));
  });
  const journalAt = (first) => readFile(path, 'journal', first, id);
  const isUsed = (first) =>
    snapshots.includes(first - 1) || !isZeros(journalAt(first).subarray(96));
  let state;
  const bases = journals[0] === 1 ? [0, ...snapshots] : snapshots;
  const base = bases.findLast((generation) => (state = restore(path, generation, id)));
  let generation = base;

  /** Applies the next journal. Returns the verdict, or undefined if another journal follows. */
  function replay() {
    const first = generation + 1;
    const file = journalAt(first);
    let at = 96;
    for (let record; (record = recordAt(file, at)); at = record.end) {
      if (record.kind === SEAL && record.generation === generation) return undefined;
      assert.deepEqual([record.kind, record.generation], [COMMIT, ++generation]);
      state.apply(record.payload);
    }
    const mark = recordAt(file, 64);
    if (mark) assert.deepEqual([mark.kind, mark.generation], [MARK, mark.synced]);
    let vouched = Math.max(mark?.synced ?? 0, snapshots.at(-1) ?? 0, journals.at(-1) - 1);
    for (let i = at; i < file.length; i++)
      vouched = Math.max(vouched, headAt(file, i)?.synced ?? 0);
    const successor = journals.find((later) => later > first && isUsed(later));
    if (vouched > generation) return 'corrupt';
    if (successor === generation + 1) return undefined;
    if (successor !== undefined) return 'corrupt';
    return isZeros(file.subarray(at)) ? 'clean' : 'torn';
  }

  let verdict = state ? undefined : 'corrupt';
  while (!verdict) verdict = replay();
  if (verdict === 'corrupt') return { verdict };
  const named = [...state.collections.values()].map(({ name, root }) => [
    name,
    native(root, types),
  ]);
  const { migrations, nextId, attachments, seen } = state;
  const collections = new Map(named);
  return { verdict, base, generation, collections, migrations, nextId, attachments, seen };
}
