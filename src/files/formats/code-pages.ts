import { TextDecoder } from 'node:util';

/** The part of `TextDecoder` that perdure uses. */
export interface Decoder {
  readonly encoding: string;
  decode(bytes?: Buffer, options?: { stream: boolean }): string;
}

/** The characters for the bytes from 128 on, in the code pages of DOS that `TextDecoder` lacks. */
const DOS_PAGES: Record<string, string | undefined> = {
  437:
    'ÇüéâäàåçêëèïîìÄÅÉæÆôöòûùÿÖÜ¢£¥₧ƒáíóúñÑªº¿⌐¬½¼¡«»░▒▓│┤╡╢╖╕╣║╗╝╜╛┐' +
    '└┴┬├─┼╞╟╚╔╩╦╠═╬╧╨╤╥╙╘╒╓╫╪┘┌█▄▌▐▀αßΓπΣσµτΦΘΩδ∞φε∩≡±≥≤⌠⌡÷≈°∙·√ⁿ²■\xa0',
  850:
    'ÇüéâäàåçêëèïîìÄÅÉæÆôöòûùÿÖÜø£Ø×ƒáíóúñÑªº¿®¬½¼¡«»░▒▓│┤ÁÂÀ©╣║╗╝¢¥┐' +
    '└┴┬├─┼ãÃ╚╔╩╦╠═╬¤ðÐÊËÈıÍÎÏ┘┌█▄¦Ì▀ÓßÔÒõÕµþÞÚÛÙýÝ¯´\xad±‗¾¶§÷¸°¨·¹³²■\xa0',
  852:
    'ÇüéâäůćçłëŐőîŹÄĆÉĹĺôöĽľŚśÖÜŤťŁ×čáíóúĄąŽžĘę¬źČş«»░▒▓│┤ÁÂĚŞ╣║╗╝Żż┐' +
    '└┴┬├─┼Ăă╚╔╩╦╠═╬¤đĐĎËďŇÍÎě┘┌█▄ŢŮ▀ÓßÔŃńňŠšŔÚŕŰýÝţ´\xad˝˛ˇ˘§÷¸°¨˙űŘř■\xa0',
};

/** Throws if there is no such encoding. The decoder throws for bytes that are not valid in it. */
export function decoderNamed(encoding: string): Decoder {
  const page = /^(?:cp|ibm)-?(\d+)$/i.exec(encoding)?.[1] ?? '';
  const high = DOS_PAGES[page];
  if (!high) {
    return new TextDecoder(/^mac[-_ ]?roman$/i.test(encoding) ? 'macintosh' : encoding, {
      fatal: true,
    });
  }
  const character = (byte: string) => high[byte.charCodeAt(0) - 0x80];
  return {
    encoding: `cp${page}`,
    decode: (bytes) => bytes?.toString('latin1').replace(/[\x80-\xff]/g, character) ?? '',
  };
}
