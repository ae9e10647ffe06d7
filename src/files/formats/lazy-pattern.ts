/**
 * A regular expression with the flag `u`, made when it is first used. V8 builds the table for each
 * Unicode class while it parses a file, so literals would add milliseconds to every import of perdure.
 */
export function lazyPattern({ raw: [source] }: TemplateStringsArray): Pick<RegExp, 'test'> {
  let pattern: RegExp | undefined;
  return { test: (text) => (pattern ??= new RegExp(source, 'u')).test(text) };
}
