// Generates random documents in every style that their format allows, each with a tree of its contents.
// A node of that tree is `{ value, text }`, `{ items }` or `{ fields }`. Its `comments` are those that
// may disappear when the node is removed.
import { seeded } from '../../support/index.js';

export class Generator {
  #count = 0;
  /** The comments that must stay whatever is edited. */
  free = [];

  constructor(seed) {
    this.below = seeded(seed);
  }

  pick(...choices) {
    return choices[this.below(choices.length)];
  }

  oneIn(count) {
    return this.below(count) === 0;
  }

  times(least, most, make) {
    return Array.from({ length: least + this.below(most - least + 1) }, (_, i) => make(i));
  }

  /** A number that is nowhere else in the document. It has three or more digits, all valid in octal. */
  unique() {
    return Number((++this.#count + 64).toString(8));
  }

  key() {
    return `k${this.unique()}`;
  }

  /** Returns '' or, one time in three, a new comment between `before` and `after`, which it adds to `owner`. */
  comment(owner, before, after = '') {
    if (!this.oneIn(3)) return '';
    const text = `${this.commentSign} c${this.unique()}${this.pick('.', ', [x]: "y".', " it's é.")}`;
    owner.push(text);
    return before + text + after;
  }

  /** Members in brackets, on one line or on several that start with `margin`. */
  brackets(node, [open, close], members, margin, mayBeTall = true) {
    if (!mayBeTall || members.length === 0 || this.oneIn(2)) {
      const [padding, comma] = [this.pick('', ' '), this.pick(', ', ', ', ' , ', ',  ')];
      return open + padding + members.map(({ text }) => text).join(comma) + padding + close;
    }
    const style = this.pick('plain', 'last comma', 'comma first', 'crowded');
    let text = open + this.comment(node.inside, ' ');
    for (const [i, member] of members.entries()) {
      const hasComma =
        style !== 'comma first' && (i < members.length - 1 || style === 'last comma');
      const isJoined = style === 'crowded' && /,$/.test(text) && this.oneIn(2);
      text += isJoined ? ' ' : `${this.comment(node.inside, `\n${margin}`)}\n${margin}`;
      text += (style === 'comma first' && i > 0 ? ', ' : '') + member.text + (hasComma ? ',' : '');
      text += this.comment(member.node.comments, ' ');
    }
    return `${text}${this.comment(node.inside, `\n${margin}`)}\n${margin}${close}`;
  }
}

const nodeWith = (content) => ({ comments: [], inside: [], ...content });
const leaf = ([text, value]) => ({ node: nodeWith({ text, value }), text });

/** The node for a YAML alias or merge. It has no text to compare, so second-reader.py checks its meaning. */
function copyOf({ items, fields, value }) {
  if (items) return nodeWith({ items: items.map(copyOf) });
  if (!fields) return nodeWith({ value });
  return nodeWith({ fields: new Map([...fields].map(([name, it]) => [name, copyOf(it)])) });
}

function json(g) {
  g.commentSign = '//';
  const value = (depth, margin) => {
    const n = g.unique();
    const kind = depth === 0 ? 1 : depth > 2 ? 2 : g.below(5);
    if (kind > 1) {
      return leaf(
        g.pick(
          ...[`${n}.50`, `${n}E1`, `-${n}.0`, 'NaN', '-Infinity'].map((it) => [it, Number(it)]),
          [`"\\u00e9\\/${n}"`, `é/${n}`],
          [`"// ${n}"`, `// ${n}`],
          ['null', null],
        ),
      );
    }
    const node = nodeWith(kind ? { fields: new Map() } : { items: [] });
    const members = g.times(depth === 0 ? 2 : 0, 4, () => {
      const [name, member] = [g.key(), value(depth + 1, `${margin}  `)];
      if (!kind) return node.items.push(member.node) && member;
      node.fields.set(name, member.node);
      const remark = g.oneIn(9) ? `/* c${g.unique()}. */` : '';
      if (remark) member.node.comments.push(remark);
      return { ...member, text: `"${name}"${g.pick(': ', ':', ' : ')}${remark}${member.text}` };
    });
    return { node, text: g.brackets(node, kind ? '{}' : '[]', members, `${margin}  `) };
  };
  const { node, text } = value(0, '');
  return { node, text: g.comment(g.free, '', '\n') + text + g.comment(g.free, '\n') + '\n' };
}

function yaml(g) {
  g.commentSign = '#';
  const anchors = [];
  const scalar = () => {
    const n = g.unique();
    return g.pick(
      ...[`0${n}`, `${n}.50`, `${n}e1`, `+${n}`, `0x${n}`, `0o${n}`].map((it) => [it, Number(it)]),
      ...['no', 'on', `${n}:30`, `1_${n}`, `1${n}-01-02`, `a ${n}`].map((it) => [it, it]),
      ...[['010', 10], ['10', 10], ['"no"', 'no'], ['~', null], ['True', true]], // prettier-ignore
      [`'it''s # ${n}'`, `it's # ${n}`],
      [`"\\x41${n}"`, `A${n}`],
      [`!!str 0${n}`, `0${n}`],
    );
  };
  /**
   * Makes a value with `make`, sometimes with an anchor. Sometimes returns an alias of an earlier
   * value instead.
   */
  const linked = (make) => {
    if (anchors.length > 0 && g.oneIn(7)) {
      const { name, node } = g.pick(...anchors);
      return { node: copyOf(node), text: `*${name}` };
    }
    const name = g.oneIn(5) && g.key();
    const made = make(name ? `&${name}` : '');
    if (name) anchors.push({ name, node: copyOf(made.node) });
    return made;
  };
  /** Sometimes a merge key with its value. Own keys are set later, and so win. */
  const merge = (node) => {
    const maps = anchors.filter((it) => it.node.fields);
    if (maps.length === 0 || g.oneIn(2)) return undefined;
    const sources = g.times(1, 2, () => g.pick(...maps));
    for (const { node: source } of sources.toReversed()) {
      for (const [name, field] of copyOf(source).fields) node.fields.set(name, field);
    }
    const aliases = sources.map(({ name }) => `*${name}`);
    return `<<: ${aliases.length > 1 ? `[${aliases.join(', ')}]` : aliases[0]}`;
  };
  const nameIn = (node, i) => (i === 0 && g.oneIn(3) && [...node.fields.keys()][0]) || g.key();
  const written = (name) => g.pick(name, name, name, `"${name}"`, `'${name}' `);
  const flowValue = (depth, margin, anchor) => {
    const kind = depth > 2 ? 2 : g.below(5);
    const start = anchor && `${anchor} `;
    if (kind > 1) return ((it) => ({ ...it, text: start + it.text }))(leaf(scalar()));
    const node = nodeWith(kind ? { fields: new Map() } : { items: [] });
    const merged = kind === 1 && merge(node);
    const members = g.times(0, 3, (i) => {
      const member = linked((anchor) => flowValue(depth + 1, `${margin} `, anchor));
      if (!kind) return node.items.push(member.node) && member;
      const name = nameIn(node, i);
      node.fields.set(name, member.node);
      return { ...member, text: `${written(name)}: ${member.text}` };
    });
    if (merged) members.unshift({ node: { comments: node.inside }, text: merged });
    return { node, text: start + g.brackets(node, kind ? '{}' : '[]', members, margin) };
  };
  const block = (depth, margin, isMap) => {
    const node = nodeWith(isMap ? { fields: new Map() } : { items: [] });
    const merged = isMap && merge(node);
    let text = merged ? `${margin}${merged}${g.comment(node.inside, ' ')}\n` : '';
    g.times(depth === 0 ? 3 : 1, 4, (i) => {
      if (text) text += g.pick('', '', '\n') + g.comment(node.inside, g.pick('', margin), '\n');
      const name = isMap && nameIn(node, i);
      const member = afterMark(depth + 1, margin, isMap);
      if (isMap) node.fields.set(name, member.node);
      else node.items.push(member.node);
      text += margin + (isMap ? `${written(name)}:` : '-') + member.text;
    });
    return { node, text };
  };
  /** What follows a colon or dash, to the end of its last line. */
  const afterMark = (depth, margin, isMap) => {
    const inner = margin + g.pick('  ', '  ', '    ');
    const comments = [];
    const end = g.comment(comments, g.pick(' ', '   ')) || g.pick('', '', '', '  ');
    const made = linked((anchor) => {
      const [start, n] = [anchor && ` ${anchor}`, g.unique()];
      const kind = g.below(depth > 2 ? 10 : 16);
      if (kind < 6) return flowValue(depth, inner, anchor);
      const whole = (text, value, own) => ({ node: nodeWith({ text: own, value }), lines: text });
      if (kind === 6) return whole(`${start}${end}\n`, null);
      if (kind === 7) return whole(`${start}${end}\n${inner}0${n}\n`, n, `0${n}`);
      if (kind === 8) {
        const text = `a${n}\n${inner}b`;
        return whole(`${start} ${text}${end}\n`, `a${n} b`, text);
      }
      if (kind === 9) {
        const [sign, value] = g.pick(['|', `# ${n}\nb\n`], ['>-', `# ${n} b`]);
        const body = `${inner}# ${n}\n${inner}b`;
        return whole(`${start} ${sign}${end}\n${body}\n`, value, body);
      }
      if (!isMap && !anchor && !comments[0] && g.oneIn(2)) {
        const { node, text } = block(depth, `${margin}  `, kind < 14);
        return { node, lines: ` ${text.trimStart()}` };
      }
      const { node, text } = block(depth, isMap && kind === 15 ? margin : inner, kind < 14);
      return { node, lines: `${start}${end}\n${text}` };
    });
    made.node.comments.push(...comments);
    return {
      node: made.node,
      text: made.lines ?? `${g.pick(' ', ' ', '   ')}${made.text}${end}\n`,
    };
  };
  const { node, text } = block(0, g.pick('', '', '', '  '), true);
  const head = g.comment(g.free, '', '\n') + g.pick('', '', '---\n');
  return { node, text: head + text + g.comment(g.free, '', '\n') + g.pick('', '', '...\n') };
}

function toml(g) {
  g.commentSign = '#';
  const written = (name) => g.pick(name, name, name, `"${name}"`, `'${name}'`);
  const scalar = () => {
    const n = g.unique();
    return g.pick(
      ...[`${n}.0`, `${n}e1`, `+${n}`, `0x${n}`, `0o${n}`].map((it) => [it, Number(it)]),
      ...[`1${n}-01-02`, `1${n}-01-02T03:04:05`, '07:32:00'].map((it) => [it, it]),
      [`1${n}-01-02 03:04:05+02:00`, new Date(`1${n}-01-02T03:04:05+02:00`)],
      [`1_${n}`, Number(`1${n}`)],
      [`'C:\\# ${n}'`, `C:\\# ${n}`],
      [`"\\u00e9😀${n}"`, `é😀${n}`],
      [`"""\n# ${n}\n"""`, `# ${n}\n`],
      ['-0.0', -0],
    );
  };
  /** Makes the `key = value` pairs of a table, some with dotted keys. */
  const pairs = (node, depth, prefix = '') =>
    g
      .times(prefix ? 1 : 0, 3, () => {
        const name = g.key();
        if (depth < 3 && g.oneIn(5)) {
          node.fields.set(name, nodeWith({ fields: new Map() }));
          const dot = g.pick('.', '.', ' . ');
          return pairs(node.fields.get(name), depth + 1, prefix + written(name) + dot);
        }
        const member = value(depth + 1);
        node.fields.set(name, member.node);
        return {
          ...member,
          text: prefix + written(name) + g.pick(' = ', '=', '   = ') + member.text,
        };
      })
      .flat();
  const value = (depth) => {
    const kind = depth > 2 ? 2 : g.below(5);
    if (kind > 1) return leaf(scalar());
    const node = nodeWith(kind ? { fields: new Map() } : { items: [] });
    const members = kind ? pairs(node, depth) : g.times(0, 3, () => value(depth + 1));
    node.items?.push(...members.map((member) => member.node));
    return { node, text: g.brackets(node, kind ? '{}' : '[]', members, '  ', !kind) };
  };
  const line = (text, node) =>
    g.comment(g.free, '', g.pick('\n', '\n\n')) +
    `${g.pick('', '', '  ')}${text}${g.comment(node.comments, ' ') || g.pick('', '', '  ')}\n`;
  /** The sections of a table, its own first. */
  const table = (node, path, heading) => {
    const keys = path.length > 0 && !heading ? [] : pairs(node, path.length);
    const own = keys.map((pair) => line(pair.text, pair.node)).join('');
    const sections = [(heading ? g.pick('', '\n') + line(heading, node) : '') + own];
    g.times(heading || path.length === 0 ? 0 : 1, path.length > 1 ? 0 : 2, () => {
      const name = g.key();
      const to = [...path, name];
      const inner = () => nodeWith({ fields: new Map() });
      const child = g.oneIn(2) ? inner() : nodeWith({ items: g.times(1, 3, inner) });
      node.fields.set(name, child);
      const isImplied = to.length === 1 && g.oneIn(3);
      const texts = child.items
        ? child.items.flatMap((item) => table(item, to, `[[${to.join('.')}]]`))
        : table(child, to, !isImplied && `[ ${to.map(written).join('.')} ]`);
      // TOML allows the sections of two tables to be interleaved.
      if (path.length === 0 && g.oneIn(2))
        sections.splice(-1 + 2 * (sections.length === 1), 0, texts.shift());
      sections.push(...texts);
    });
    return sections;
  };
  const node = nodeWith({ fields: new Map() });
  return { node, text: table(node, []).join('') + g.comment(g.free, '', '\n') };
}

function ini(g) {
  g.commentSign = g.pick('#', ';');
  const above = () => g.pick('', '', '\n') + g.comment(g.free, '', '\n');
  const entries = (node, margin) =>
    g.times(0, 3, () => {
      const [name, n] = [g.key(), g.unique()];
      const label = above() + margin + name + g.pick(' = ', '=', ': ', '   =  ');
      if (g.oneIn(4)) {
        const field = nodeWith({ value: `a${n}\nb`, text: `a${n}` });
        node.fields.set(name, field);
        const [first, inner] = [g.pick('', `\n${margin}    `), `\n${margin}    `];
        return `${label}${first}a${n}${g.comment(field.inside, '\n')}${inner}b\n`;
      }
      const { node: field, text } = leaf(
        g.pick(
          ...[`${n}.50`, `${n}e1`, `.${n}`].map((it) => [it, Number(it)]),
          ...[`0${n}`, 'yes', `Room #${n}`, `C:\\${n}=`].map((it) => [it, it]),
          [`"a ${n}"`, `a ${n}`],
          ['True', true],
        ),
      );
      node.fields.set(name, field);
      return `${label}${text}${g.comment(field.comments, '  ') || g.pick('', '', ' ')}\n`;
    });
  const node = nodeWith({ fields: new Map() });
  const sections = g.times(1, 3, () => {
    const [name, section] = [g.key(), nodeWith({ fields: new Map() })];
    node.fields.set(name, section);
    const heading = `${above()}[${name}]${g.comment(section.comments, ' ')}\n`;
    return heading + entries(section, g.pick('', '', '\t')).join('');
  });
  return { node, text: [...entries(node, ''), ...sections, above()].join('') };
}

export const DOCUMENTS = { json, yaml, toml, ini };
