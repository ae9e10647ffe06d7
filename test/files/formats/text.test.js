import assert from 'node:assert/strict';
import { test } from 'uvu';
import { linesOf, textOf } from '../../../dist/files/formats/text.js';
import { coded } from '../../support/index.js';

function read(bytes, size = 1 << 16, options = {}) {
  const chunks = [];
  for (let at = 0; at < bytes.length; at += size) chunks.push(bytes.subarray(at, at + size));
  return [...linesOf(chunks, 'the.txt', options)];
}

const ENCODERS = [
  (text) => Buffer.from(text),
  (text) => Buffer.from(text, 'utf16le'),
  (text) => Buffer.from(text, 'utf16le').swap16(),
];

test('every encoding and line end gives the same lines, wherever the chunks end', () => {
  const lines = ['aé😀', '', '\ufeffb\u2028\u0a0d', 'c'];
  for (const encode of ENCODERS)
    for (const mark of ['', '\ufeff'])
      for (const end of ['\n', '\r\n', '\r'])
        for (const size of [1, 2, 3, 100]) {
          assert.deepEqual(read(encode(mark + lines.join(end)), size), lines);
          assert.deepEqual(read(encode(mark + lines.join(end) + end), size), lines);
        }
  assert.deepEqual([read(Buffer.from('')), read(Buffer.from('1'))], [[], ['1']]);
});

test('bytes of another encoding are refused by line, until it is named', () => {
  const bytes = Buffer.from('one\ntwo\n\x80 caf\xe9\n', 'latin1');
  assert.throws(() => read(bytes), coded('INVALID', 'the.txt, line 3', 'encoding'));
  assert.equal(read(bytes, 100, { encoding: 'windows-1252' })[2], '€ café');
  assert.throws(() => read(bytes, 100, { encoding: 'runes' }), coded('INVALID', "'runes'"));
  assert.throws(() => read(Buffer.from('abcd€').subarray(0, -1)), coded('INVALID', 'line 1'));
  assert.throws(() => read(Buffer.from('fffe000061000000', 'hex')), coded('INVALID', 'UTF-32'));
});

test('a word of another old encoding is refused, until that is named', () => {
  for (const [encoding, word, hex] of [
    ['cp850', 'Jörg', '4a947267'],
    ['cp850', 'Café', '43616682'],
    ['cp850', 'Malmö', '4d616c6d94'],
    ['cp850', 'Straße', '53747261e165'],
    ['cp437', 'Renée', '52656e8265'],
    ['cp852', 'Wałęsa', '576188a97361'],
    ['macintosh', 'Renée', '52656e8e65'],
    ['macintosh', 'Köln', '4b9a6c6e'],
    ['macintosh', 'Müller', '4d9f6c6c6572'],
    ['macintosh', 'García', '476172639261'],
    ['macintosh', 'Muñoz', '4d75966f7a'],
    ['windows-1250', 'Łukasz', 'a3756b61737a'],
    ['windows-1250', 'Michał', '4d69636861b3'],
    ['windows-1250', 'Gdańsk', '476461f1736b'],
    ['windows-1250', 'Częstochowa', '437aea73746f63686f7761'],
    ['windows-1250', 'Dvořák', '44766ff8e16b'],
    ['windows-1250', 'Petrović', '506574726f7669e6'],
    ['windows-1250', 'Győr', '4779f572'],
    ['windows-1254', 'Yılmaz', '59fd6c6d617a'],
    ['shift_jis', '山田', '8e529363'],
  ]) {
    const bytes = Buffer.concat([Buffer.from('name\n'), Buffer.from(hex, 'hex')]);
    assert.throws(
      () => textOf(bytes, 'a.txt', {}),
      coded('INVALID', 'line 2', 'option encoding'),
      word,
    );
    assert.throws(() => textOf(bytes, 'a.txt'), coded('INVALID', 'Save it as UTF-8'));
    assert.equal(textOf(bytes, 'a.txt', { encoding }), `name\n${word}`);
  }
  assert.equal(textOf(Buffer.of(0x8e), 'a.txt', { encoding: 'MacRoman' }), 'é');
});

test('Western text needs no option', () => {
  const high = Buffer.from(Array.from({ length: 128 }, (_, i) => 128 + i));
  const characters = textOf(high, 'a.txt', { encoding: 'windows-1252' });
  const byteOf = (it) => (it < '\x80' ? it.charCodeAt(0) : 128 + characters.indexOf(it));
  for (const text of [
    ...'Jörg Straße Renée Hélène cœur août Muñoz ¿Qué? São Camões você Søren ingeniør'.split(' '),
    ...'Guðrún Alþingi Niccolò Perù così Škoda Miloš Tõnu col·lecció 1ère MÜLLER Nº5'.split(' '),
    ...'µm 20°C m³/h £5 €uro Mean±SD Ø12 „Hallo“ ”hej” it’s l’été Bonn–Köln so—no so…no'.split(' '),
    ...'mean±std d13C‰ JP¥ €EUR £each Schœlcher œnologie Phœnix Wœrth œcuménique'.split(' '),
    // One unlikely sequence of characters among many ordinary words.
    'Jörg aus Köln mag Bücher, Käse, Öl, süße Äpfel und das“da',
  ]) {
    assert.equal(textOf(Buffer.from([...text].map(byteOf)), 'a.txt'), text);
  }
});

test.run();
