/**
 * Draws a tree with box characters, one line for each node. `stem` is what follows `├` or `└`, such as
 * `'─ '`, and its length sets the indentation.
 */
export function treeLines<T extends { below: readonly T[] }>(
  top: T,
  stem: string,
  textOf: (node: T) => string,
): string[] {
  const lines: string[] = [];
  const gap = ' '.repeat(stem.length);
  const add = (node: T, lead: string, indent: string) => {
    lines.push(lead + textOf(node));
    node.below.forEach((child, index) => {
      const [corner, rail] = index < node.below.length - 1 ? ['├', '│'] : ['└', ' '];
      add(child, indent + corner + stem, indent + rail + gap);
    });
  };
  add(top, '', '');
  return lines;
}
