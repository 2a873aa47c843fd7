import { readFileSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { expect, test } from 'vitest';
import { useServer } from '../support/clients.js';
import { RULES } from './allowed-differences.js';
import { play } from './scenario.js';

const SEEDS = (process.env.MODEL_SEEDS ?? '1,2,3,4').split(',').map(Number);

const subject = useServer({ persistence: false });
const reference = useServer({ persistence: false });

const READS = {
  string: ['GET'],
  hash: ['HMGET', 'a', 'b'],
  set: ['SMISMEMBER', 'a', 'b'],
  zset: ['ZMSCORE', 'a', 'b'],
  list: ['LRANGE', 0, -1],
};

async function read(server, key) {
  const [command, ...args] = READS[await server.call('TYPE', key)] ?? [];
  if (!command) return null;
  return { value: await server.call(command, key, ...args), expires: (await server.call('PTTL', key)) > 0 };
}

function tell({ name, history }, got, wanted) {
  const start = history[0].from;
  const lines = history.map(({ app, run, cut, command, args, from, arrived, ttl, knownTtl, knewValue, sawOutage }) => {
    const fate = cut
      ? `replayed at ${Math.round(arrived - start)}, knew TTL ${knownTtl}${knewValue ? ' and value' : ''}`
      : sawOutage
        ? 'direct'
        : 'direct, no stamp';
    return `  ${Math.round(from - start)} ms ${app}${run} ${command} ${args.join(' ')} (TTL ${ttl}; ${fate})`;
  });
  return [`${name} is ${JSON.stringify(got)}, not ${JSON.stringify(wanted)}`, ...lines].join('\n');
}

test.each(SEEDS)('three clients leave what one Redis would have, but for the named rules (seed %i)', async (seed) => {
  const keys = await play(seed, subject.server, reference.server);
  const unexplained = [];
  let contested = 0;
  for (const key of keys) {
    const [got, wanted] = await Promise.all([read(subject.server, key.name), read(reference.server, key.name)]);
    const allowed = Object.values(RULES).some((rule) => rule(key.history, got, wanted));
    if (!allowed && !isDeepStrictEqual(got, wanted)) unexplained.push(tell(key, got, wanted));
    const overtaken = key.history.some((call, index) => call.arrived > key.history[index + 1]?.arrived);
    if (overtaken && !allowed) contested++;
  }

  expect(unexplained.join('\n\n')).toBe('');
  // The rules must not excuse so much that nothing is left to check.
  expect(contested).toBeGreaterThan(keys.length / 10);
});

test('the manual names each rule', () => {
  const manual = readFileSync('docs/guarantees.md', 'utf8');
  expect(Object.keys(RULES).filter((name) => !manual.includes(`| ${name} |`))).toEqual([]);
});
