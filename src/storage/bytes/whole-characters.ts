/**
 * Passes on the chunks of a stream, but never ends a text chunk inside a surrogate pair, since
 * UTF-8 cannot encode either half alone.
 */
export async function* wholeCharacters(
  source: AsyncIterable<unknown> | Iterable<unknown>,
): AsyncGenerator<unknown> {
  let half = '';
  for await (const chunk of source) {
    if (typeof chunk === 'string') {
      const text = half + chunk;
      const last = text.charCodeAt(text.length - 1);
      half = last >= 0xd800 && last <= 0xdbff ? text.slice(-1) : '';
      yield text.slice(0, text.length - half.length);
    } else {
      if (half) yield half;
      half = '';
      yield chunk;
    }
  }
  if (half) yield half;
}
