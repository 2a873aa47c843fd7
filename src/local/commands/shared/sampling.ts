import type { Bytes } from '../../../commands/bytes.js';
import { replyError } from '../../../commands/reply.js';
import type { Server } from '../../../commands/server.js';
import { formatScore } from '../../numbers/scores.js';
import { find, type Keyed, type Kind, readWhole } from './access.js';
import { keyword, MAX_INTEGER, parseInteger, parseSignedCount, syntaxError } from './arguments.js';
import type { Definition } from './definition.js';
import { needsRedis } from './dialect.js';

/** A negative count may ask for any number of repeats, and they are all built in one turn of the event loop. */
const MAX_REPEATS = 1_000_000;

const randomBelow = (limit: number): number => Math.floor(Math.random() * limit);

/** Up to `count` different members, each as likely as any other. A negative count allows repeats, and is exact. */
export function sample({ items }: Keyed, count: number): Bytes[] {
  if (count < -MAX_REPEATS) throw needsRedis(`A sample of more than ${MAX_REPEATS} members`);
  const members = [...items.keys()];
  if (count < 0) return Array.from({ length: -count }, () => members[randomBelow(members.length)] ?? '');
  const picked: Bytes[] = [];
  while (picked.length < count && members.length > 0) {
    const index = randomBelow(members.length);
    picked.push(members[index] ?? '');
    members[index] = members.at(-1) ?? '';
    members.pop();
  }
  return picked;
}

/** Each field with its value, or each member with its score. */
export function withItems({ items }: Keyed, members: Bytes[], server: Server | undefined): Bytes[] {
  return members.flatMap((member) => {
    const item = items.get(member);
    return [member, typeof item === 'number' ? formatScore(item, server) : String(item)];
  });
}

/** SRANDMEMBER, HRANDFIELD or ZRANDMEMBER. `option` is the word that asks for values or scores. */
export function sampling(kind: Kind<Keyed>, behaviour: string, option?: string): Definition {
  return {
    arity: -2,
    since: option === undefined ? undefined : 'redis62',
    behaviour,
    run(args, context) {
      const [, text, word] = args;
      if (option === undefined && word !== undefined) throw syntaxError();
      const count = text === undefined ? undefined : parseSignedCount(text);
      if (word !== undefined) {
        if (args.length > 3 || keyword(word) !== option) throw syntaxError();
        const exact = BigInt(parseInteger(text ?? ''));
        if (exact > MAX_INTEGER / 2n || exact < -MAX_INTEGER / 2n) throw replyError('ERR value is out of range');
      }
      const value = readWhole(context, find(context, args), kind);
      if (value === undefined) return count === undefined ? null : [];
      const members = sample(value, count ?? 1);
      if (count === undefined) return members[0] ?? null;
      return word === undefined ? members : withItems(value, members, context.server);
    },
  };
}
