import { crc32 } from 'node:zlib';
import { slotOf } from '../../src/commands/slot.js';

// An app numbers its calls from 0, across its restarts, and the number alone says what the call is. Every write
// leaves a trace of its own in its key, so the final data shows how often each one was applied. The exception is
// the contested keys, which all apps overwrite and delete. The time picks those, so that the apps meet on them.

const KINDS = ['counter', 'list', 'register', 'hash', 'transaction', 'shared', 'read', 'contested'] as const;
export type Kind = (typeof KINDS)[number];

/** Calls in a row on one key, which are therefore in flight together. */
const BURST = 4;
const TAGS = 24;
/** Lists that all apps push to. Each has a slot to itself, where no other key breaks the run of writes. */
const SHARED_TAGS = 4;
const STREAMS = KINDS.length * TAGS;

/** A counter's nth write adds 4^n, so its base-4 digits count each write. 24 digits fit a safe integer. */
export const COUNTER_BASE = 4;

/** Calls to a key before its stream moves to a new one. A register shows only its last write, so it retires early. */
const LIFETIME: Record<Kind, number> = {
  counter: 24,
  list: 200,
  register: 8,
  hash: 100,
  transaction: 100,
  shared: Number.POSITIVE_INFINITY,
  read: 8,
  contested: Number.POSITIVE_INFINITY,
};

/** In ms. A contested key is written for this long, so that many keys get their last writes during any one fault. */
const CONTEST_LENGTH = 1500;

/** By the place in a burst, which picks the key: what may be done to it. */
const ACTS = [
  ['set', 'del'],
  ['set', 'set for an hour', 'set briefly', 'del'],
  ['hset', 'hdel'],
  ['sadd', 'srem'],
] as const;
export type Act = (typeof ACTS)[number][number];

export const SLOTS = Array.from({ length: TAGS + SHARED_TAGS }, (_, tag) => slotOf(`t${tag}`));

export interface Plan {
  kind: Kind;
  slot: number;
  key: string;
  /** Names the call in its key's value. */
  token: string;
  /** How many calls of this stream went to the key before. */
  position: number;
  /** It goes through the client's duplicate. Only calls that need no order among themselves do. */
  twin: boolean;
}

export function tokenOf(app: number, index: number): string {
  return `${app}:${index}`;
}

export function planOf(app: number, index: number, time = 0): Plan {
  const burst = Math.floor(index / BURST);
  const stream = burst % STREAMS;
  const kind = KINDS[stream % KINDS.length] as Kind;
  const group = Math.floor(stream / KINDS.length);
  const tag = kind === 'shared' ? TAGS + (group % SHARED_TAGS) : group;
  const inStream = Math.floor(burst / STREAMS) * BURST + (index % BURST);
  const generation = Math.floor(inStream / LIFETIME[kind]);
  let name = kind === 'shared' ? kind : `${kind === 'read' ? 'register' : kind}:${app}:${generation}`;
  if (kind === 'contested') name = `${kind}:${index % BURST}:${Math.floor(time / CONTEST_LENGTH + tag / TAGS)}`;
  return {
    kind,
    slot: SLOTS[tag] as number,
    key: `{t${tag}}:${name}`,
    token: tokenOf(app, index),
    position: inStream % LIFETIME[kind],
    twin: (kind === 'contested' || kind === 'counter') && Math.floor(burst / STREAMS) % 3 === 0,
  };
}

/** What a call does to its contested key. */
export function actOf({ token, position }: Plan): Act {
  const acts = ACTS[position % BURST] as readonly Act[];
  // A checksum follows no pattern that the streams have.
  return acts[(crc32(token) >>> 8) % acts.length] as Act;
}

function commandOfAct(act: Act, { key, token }: Plan): [name: string, ...args: string[]] {
  if (act === 'set for an hour' || act === 'set briefly')
    return ['set', key, token, 'PX', act === 'set briefly' ? '300' : '3600000'];
  const args = { set: [token], del: [], hset: ['field', token], hdel: ['field'], sadd: ['member'], srem: ['member'] };
  return [act, key, ...args[act]];
}

/** The second key of a transaction. */
export function twinOf(key: string): string {
  return `${key}:twin`;
}

/** Half of a hash's writes are HSET, which the client may repeat, and the others HINCRBY. */
export function isRepeatable({ kind, position }: Plan): boolean {
  return kind === 'register' || (kind === 'hash' && position % 2 === 0);
}

/** More than one command is a transaction. */
export function commandsOf(plan: Plan): [name: string, ...args: string[]][] {
  const { kind, key, token, position } = plan;
  switch (kind) {
    case 'counter':
      return [['incrby', key, `${COUNTER_BASE ** position}`]];
    case 'list':
    case 'shared':
      return [['rpush', key, token]];
    case 'register':
      return [['set', key, token]];
    case 'hash':
      return [[isRepeatable(plan) ? 'hset' : 'hincrby', key, token, '1']];
    case 'transaction':
      return [
        ['rpush', key, token],
        ['hincrby', twinOf(key), token, '1'],
      ];
    case 'contested':
      return [commandOfAct(actOf(plan), plan)];
    case 'read':
      return [['get', key]];
  }
}

export function isContested(key: string): boolean {
  return key.includes(':contested:');
}

/** The call that a command in a journal or an append-only file belongs to, if any. */
export function tokenOfCommand(name: string, key: string, argument: string): string | undefined {
  if (!key.startsWith('{t') || isContested(key)) return undefined;
  if (name !== 'incrby') return ['rpush', 'set', 'hset', 'hincrby'].includes(name) ? argument : undefined;
  const [, tag, app, generation] = /^\{t(\d+)\}:counter:(\d+):(\d+)$/.exec(key) ?? [];
  const inStream =
    Number(generation) * LIFETIME.counter + Math.round(Math.log(Number(argument)) / Math.log(COUNTER_BASE));
  const burst = Math.floor(inStream / BURST) * STREAMS + Number(tag) * KINDS.length + KINDS.indexOf('counter');
  return tokenOf(Number(app), burst * BURST + (inStream % BURST));
}
