import fc from 'fast-check';
import { expect, it } from 'vitest';
import { replyError } from '../../../src/commands/reply.js';
import { MapReply, ReplyParser } from '../../../src/connection/resp/reply-parser.js';

const RUNS = { seed: 20_260, numRuns: 300 };
const LEGACY = { resp3: false, stringNumbers: false };

const bytes = fc.oneof(
  fc.uint8Array({ maxLength: 40 }).map((array) => Buffer.from(array).toString('latin1')),
  fc.constantFrom('', 'plain', '\r\n', '$3\r\nfoo\r\n'),
);
const line = fc.stringMatching(/^[ -~]{0,20}$/);

/** Pairs of an encoding and the reply that it stands for. */
function elementsOf({ resp3, stringNumbers }) {
  const join = (items) => items.map(([wire]) => wire).join('');
  const values = (items) => items.map(([, value]) => value);
  const doubles = [
    ['1.5', 1.5],
    ['inf', Infinity],
    ['-inf', -Infinity],
    ['1e+21', 1e21],
    ['nan', NaN],
  ];
  const scalar = fc.oneof(
    bytes.map((text) => [`$${text.length}\r\n${text}\r\n`, text]),
    bytes.map((text) => [`=${text.length + 4}\r\ntxt:${text}\r\n`, text]),
    fc.oneof(line, fc.constantFrom('OK', 'OKAY')).map((text) => [`+${text}\r\n`, text]),
    line.map((text) => [`-ERR ${text}\r\n`, replyError(`ERR ${text}`)]),
    line.map((text) => [`!${text.length}\r\n${text}\r\n`, replyError(text)]),
    fc
      .oneof(fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n), fc.bigInt(2n ** 53n - 3n, 2n ** 53n + 3n), fc.bigInt(-9n, 9n))
      .map((n) => [`:${n}\r\n`, Number.isSafeInteger(Number(n)) ? Number(n) : n]),
    fc.constantFrom(...doubles).map(([text, n]) => [`,${text}\r\n`, resp3 && !stringNumbers ? n : text]),
    fc.boolean().map((flag) => [flag ? '#t\r\n' : '#f\r\n', resp3 ? flag : Number(flag)]),
    fc.constantFrom(['_\r\n', null], ['$-1\r\n', null], ['*-1\r\n', null], ['(123\r\n', '123']),
  );
  return fc.letrec((tie) => {
    const list = fc.array(tie('element'), { maxLength: 4 });
    const pairs = fc.array(fc.tuple(scalar, tie('element')), { maxLength: 3 }).map((entries) => entries.flat());
    const element = fc.oneof(
      { maxDepth: 3 },
      scalar,
      fc
        .tuple(fc.constantFrom('*', '~'), list)
        .map(([type, items]) => [`${type}${items.length}\r\n${join(items)}`, values(items)]),
      pairs.map((items) => [
        `%${items.length / 2}\r\n${join(items)}`,
        resp3 ? MapReply.from(values(items)) : values(items),
      ]),
      fc.tuple(pairs, scalar).map(([items, [wire, value]]) => [`|${items.length / 2}\r\n${join(items)}${wire}`, value]),
    );
    return { element };
  }).element;
}

function parse(wire, sizes, format = LEGACY) {
  const seen = [];
  const sink = { onReply: (reply, ascii) => seen.push({ reply, ascii }), onPush: (push) => seen.push({ push }) };
  const parser = new ReplyParser(sink, format);
  const data = Buffer.from(wire, 'latin1');
  for (let offset = 0, turn = 0; offset < data.length; turn++) {
    const end = offset + sizes[turn % sizes.length];
    parser.feed(data.subarray(offset, end));
    offset = end;
  }
  return seen;
}

function needsDecoding(reply) {
  if (Array.isArray(reply)) return reply.some(needsDecoding);
  return typeof reply === 'bigint' || (typeof reply === 'string' && /[\x80-\xff]/.test(reply));
}

const chunkSizes = fc.array(fc.oneof(fc.integer({ min: 1, max: 9 }), fc.integer({ min: 1, max: 500 })), {
  minLength: 1,
});

it.each([LEGACY, { resp3: true, stringNumbers: false }, { resp3: true, stringNumbers: true }])(
  'gives the same replies and pushes wherever the chunks end, with %j',
  (format) => {
    const messages = fc.array(fc.tuple(fc.boolean(), elementsOf(format)), { maxLength: 6 });
    const property = fc.property(messages, chunkSizes, (list, sizes) => {
      const wire = list.map(([isPush, [text]]) => (isPush ? `>1\r\n${text}` : text)).join('');
      const seen = parse(wire, sizes, format);
      const expected = list.map(([isPush, [, value]]) => (isPush ? { push: [value] } : { reply: value }));
      expect(seen.map(({ ascii: _, ...message }) => message)).toStrictEqual(expected);
      expect(seen.filter(({ reply, ascii }) => ascii && needsDecoding(reply))).toEqual([]);
    });
    fc.assert(property, RUNS);
  },
);

it('joins a large value from many chunks, and goes on after it', () => {
  const value = 'é\r\n'.repeat(1_000_000);
  const [first, second] = parse(`$${value.length}\r\n${value}\r\n:1\r\n`, [1400]);
  expect([first.reply === value, first.ascii, second.reply]).toEqual([true, false, 1]);
});

it('throws on what is not the Redis protocol', () => {
  expect(() => parse('HTTP/1.1 400 Bad Request\r\n', [5])).toThrow('where a Redis reply should begin');
});
