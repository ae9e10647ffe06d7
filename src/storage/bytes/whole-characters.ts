/** The chunks of a stream, with no text cut inside a surrogate pair: UTF-8 can hold neither half. */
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
