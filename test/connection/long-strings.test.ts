import { constants } from 'node:buffer';
import { EventEmitter } from 'node:events';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { ReplyShaper } from '../../src/client/calls/shaper.js';
import { Request } from '../../src/commands/request.js';
import { Link } from '../../src/connection/link.js';
import { ReplyParser } from '../../src/connection/resp/reply-parser.js';

const FORMAT = { resp3: false, stringNumbers: false, protocol: () => 3 };

/** A socket whose reads end wherever the test says, which a real one does not do on demand. */
function fakeSocket() {
  const written = [];
  const write = (piece) => written.push(Buffer.from(piece, 'latin1'));
  return Object.assign(new EventEmitter(), { written, write, cork() {}, uncork() {}, bytesRead: 0 });
}

it('gives each GET its own bytes, wherever reads end and although they share one buffer', async () => {
  const length = fc.constantFrom(0, 5, 1024, 1030, 5000, 131_072, 140_000);
  const gets = fc.array(fc.record({ length, withTtl: fc.boolean(), binary: fc.boolean(), push: fc.boolean() }), {
    minLength: 1,
    maxLength: 5,
  });
  // Reads end near the end of each value, or take in several.
  const cuts = fc.array(fc.option(fc.integer({ min: -4, max: 14 }), { freq: 3 }), { minLength: 5, maxLength: 5 });
  const property = fc.asyncProperty(gets, cuts, async (calls, offsets) => {
    const socket = fakeSocket();
    const link = new Link(socket, FORMAT, { onWait() {}, onPush() {} });
    const values = calls.map(({ length }, index) => Buffer.alloc(length, `é${index}\r\n`));
    const replies = calls.map(({ withTtl, binary }) =>
      link.run(
        Object.assign(Request.internal('get', ['k']), { key: 'k', withTtl, shaper: new ReplyShaper(FORMAT, binary) }),
      ),
    );
    link.endTick();
    let wire = '';
    const ends = [];
    for (const [index, { withTtl, push }] of calls.entries()) {
      wire += `$${values[index].length}\r\n${values[index].toString('latin1')}`;
      if (offsets[index] !== null) ends.push(wire.length + offsets[index], wire.length + 700);
      wire += `\r\n${push ? `>1\r\n$2000\r\n${'p'.repeat(2000)}\r\n` : ''}${withTtl ? ':-1\r\n' : ''}`;
    }
    const shared = Buffer.alloc(wire.length);
    let start = 0;
    for (const end of [...ends.sort((one, other) => one - other), wire.length]) {
      socket.emit('data', shared.subarray(0, shared.write(wire.slice(start, end), 'latin1')));
      shared.fill(0);
      start = end;
    }
    const isRight = (reply, index) =>
      calls[index].binary ? values[index].equals(reply) : reply === values[index].toString();
    expect((await Promise.all(replies)).every(isRight)).toBe(true);
  });
  await fc.assert(property, { seed: 1, numRuns: 200 });
});

it('does not let one reply that needs decoding slow the others of its read', () => {
  const flags = [];
  const parser = new ReplyParser({ onReply: (_reply, ascii) => flags.push(ascii) }, FORMAT);
  parser.feed(Buffer.from('$2\r\nab\r\n*2\r\n$2\r\né\r\n$1\r\na\r\n+PONG\r\n'));
  expect(flags).toEqual([true, false, true]);
});

it('refuses a command that is too long for one write, and keeps those around it', async () => {
  const socket = fakeSocket();
  const link = new Link(socket, FORMAT, { onWait() {} });
  const huge = Array(Math.ceil(constants.MAX_STRING_LENGTH / 2 ** 20)).fill('x'.repeat(2 ** 20));
  link.call('get', 'a');
  const refused = link.call('rpush', 'k', ...huge);
  link.call('get', 'b');
  link.endTick();
  await expect(refused).rejects.toMatchObject({ code: 'INVALID_VALUE' });
  expect(Buffer.concat(socket.written).toString()).toBe('*2\r\n$3\r\nget\r\n$1\r\na\r\n*2\r\n$3\r\nget\r\n$1\r\nb\r\n');
});
