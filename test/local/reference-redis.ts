import { connect, type Socket } from 'node:net';
import { afterAll, beforeAll } from 'vitest';
import { type LocalNode, startServer } from '../../scripts/cluster/index.js';
import { toBytes, toText } from '../../src/commands/bytes.js';
import { replyError } from '../../src/commands/reply.js';
import { parseServer } from '../../src/commands/server.js';

const BRING_DEADLINES_FORWARD = `
for _, key in ipairs(redis.call('keys', '*')) do
  local function sooner(left) return string.format('%.0f', math.max(0, left - ARGV[1])) end
  for _, field in ipairs(redis.call('type', key).ok == 'hash' and redis.call('hkeys', key) or {}) do
    local left = redis.pcall('hpttl', key, 'FIELDS', 1, field)[1]
    if left and left > 0 then redis.call('hpexpire', key, sooner(left), 'FIELDS', 1, field) end
  end
  local left = redis.call('pttl', key)
  if left > 0 then redis.call('pexpire', key, sooner(left)) end
end`;

/** The command that does to Redis what `LocalTier.skip` does to the local tier. */
export const skipping = (milliseconds) => ['eval', BRING_DEADLINES_FORWARD, '0', String(milliseconds)];

/** Gives the reply and where it ends, or nothing if it has not all arrived. */
function parse(text, start) {
  const lineEnd = text.indexOf('\r\n', start);
  if (lineEnd === -1) return undefined;
  const [type, line] = [text[start], text.slice(start + 1, lineEnd)];
  let end = lineEnd + 2;
  if (type === '+') return [line, end];
  if (type === '-') return [replyError(toText(line)), end];
  if (type === ':') return [Number.isSafeInteger(Number(line)) ? Number(line) : BigInt(line), end];
  if (type === ',') return [Number(line.replace('inf', 'Infinity')), end];
  if (type === '_' || line === '-1') return [null, end];
  const length = Number(line);
  if (type === '$')
    return end + length + 2 <= text.length ? [text.slice(end, end + length), end + length + 2] : undefined;
  const items = [];
  while (items.length < (type === '%' ? 2 * length : length)) {
    const item = parse(text, end);
    if (item === undefined) return undefined;
    items.push(item[0]);
    end = item[1];
  }
  return [items, end];
}

/**
 * A real server for the file's tests, and a function that empties it and runs commands on it. Its `server` says which.
 * A bare socket is used because ioredis reshapes replies, rounds large integers and rewrites some arguments.
 */
export function useReferenceRedis() {
  let server: LocalNode;
  let socket: Socket;
  beforeAll(async () => {
    server = await startServer({ persistence: false });
    socket = connect({ host: server.host, port: server.port, noDelay: true }).setEncoding('latin1');
    run.server = parseServer((await run([['hello']]))[0]);
  });
  afterAll(async () => {
    socket?.destroy();
    await server?.stop();
  });
  const run = (commands, protocol = 2) => {
    const all = [['hello', String(protocol)], ['flushall'], ...commands];
    const bulk = (bytes) => `$${bytes.length}\r\n${bytes}\r\n`;
    socket.write(all.map((words) => `*${words.length}\r\n${words.map(toBytes).map(bulk).join('')}`).join(''), 'latin1');
    return new Promise((resolve) => {
      const replies = [];
      let text = '';
      socket.on('data', function receive(chunk) {
        text += chunk;
        for (let parsed = parse(text, 0); parsed !== undefined; parsed = parse(text, 0)) {
          replies.push(parsed[0]);
          text = text.slice(parsed[1]);
        }
        if (replies.length < all.length) return;
        socket.off('data', receive);
        resolve(replies.slice(2));
      });
    });
  };
  run.server = undefined;
  return run;
}
