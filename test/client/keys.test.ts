import fc from 'fast-check';
import { expect, it } from 'vitest';
import { isBlocking, keysIn, specOf } from '../../src/commands/table.js';
import { bindKeys, HASH_SLOTS, slot, splitBySlot } from '../../src/index.js';

it.each([
  ['', 0],
  ['123456789', 0x31c3],
  ['user:{}:x}', 13632],
  [Buffer.from('123456789'), 0x31c3],
  ['a{123456789}b{c}', 0x31c3],
])('slot(%j) is %i', (key, expected) => {
  expect(slot(key)).toBe(expected);
});

it('splitBySlot orders groups by slot, and keeps the order and the duplicates within each', () => {
  const keys = fc.array(
    fc.tuple(fc.constantFrom('{a}', '{b}', '{é}', ''), fc.string({ maxLength: 2 })).map((parts) => parts.join('')),
  );
  const property = fc.property(keys, (list) => {
    const slots = [...new Set(list.map((key) => slot(key)))].sort((a, b) => a - b);
    const expected = slots.map((index) => list.filter((key) => slot(key) === index));
    expect([splitBySlot(list), splitBySlot(...list)]).toEqual([expected, expected]);
    expect(slots.every((index) => index < HASH_SLOTS)).toBe(true);
  });
  fc.assert(property, { seed: 7 });
});

it('refuses what is not a key, or not a client', () => {
  for (const call of [() => slot(undefined), () => splitBySlot([null]), () => bindKeys({}, 'k')]) {
    expect(call).toThrow(expect.objectContaining({ code: 'INVALID_VALUE' }));
  }
});

it.each([
  ['MSET K1 v K2 v'],
  ['blpop K1 K2 0'],
  ['eval script 2 K1 K2 argument'],
  ['fcall name 1 K1 argument'],
  ['xreadgroup GROUP g c COUNT 1 STREAMS K1 K2 > >'],
  ['zunionstore K1 1 K2 WEIGHTS 1'],
  ['lmpop 2 K1 K2 LEFT'],
  ['sort K1 BY weight_* GET value_* STORE K2'],
  ['object encoding K1'],
  ['memory usage K1'],
  ['xinfo stream K1'],
  ['bitop and K1 K2'],
  ['publish channel message'],
  ['eval script 99999999999 K1'],
])('the keys of "%s" are found', (text) => {
  const [name, ...args] = text.split(' ');
  expect(keysIn(specOf(name), args)).toEqual(args.filter((arg) => /^K\d/.test(arg)));
});

it.each([
  ['blmove a b LEFT LEFT 0', true],
  ['blmpop 0 1 a LEFT', true],
  ['xread BLOCK 0 STREAMS a $', true],
  ['xread STREAMS block $', false],
  ['xreadgroup GROUP block c STREAMS a >', false],
  ['lpop a', false],
])('"%s" blocks: %s', (text, expected) => {
  const [name, ...args] = text.split(' ');
  expect(isBlocking(specOf(name), args)).toBe(expected);
});
