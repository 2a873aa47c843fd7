import type { Redis as Ioredis } from 'ioredis';
import { isReplyError } from '../../commands/reply.js';
import { MARK_PREFIX, replayMark } from '../../fallback/replay/marks.js';
import type { Target } from '../target/target.js';
import { type Finding, ok, orElse, problem, warning } from './finding.js';
import type { Visit } from './nodes.js';

interface Need {
  /** Completes "Without it, ...". */
  otherwise: string;
  level: 'problem' | 'warning';
  /** Commands with enough arguments to be accepted. `|` joins a subcommand, and KEY is a key of ours. */
  commands: string[];
  /** It is a need only in a cluster, or only of a user who may run one of these commands. */
  only?: 'cluster' | string[];
}

const REPLAY = 'pending writes cannot be replayed';
const BASE = 'a replica cannot supply values in an outage';

const NEEDS: Need[] = [
  { level: 'problem', otherwise: REPLAY, commands: ['eval 0 0', 'evalsha 0 0', 'get KEY', 'set KEY 0', 'del KEY'] },
  { level: 'problem', otherwise: REPLAY, commands: ['exists KEY', 'pexpire KEY 0', 'persist KEY'] },
  { level: 'problem', otherwise: REPLAY, commands: ['incrby KEY 0'], only: ['incr KEY', 'decr KEY', 'decrby KEY 0'] },
  { level: 'problem', otherwise: REPLAY, commands: ['lrem KEY 0 0'], only: ['lpop KEY', 'rpop KEY'] },
  { level: 'problem', otherwise: REPLAY, commands: ['zrem KEY 0'], only: ['zpopmin KEY', 'zpopmax KEY'] },
  { level: 'problem', otherwise: 'nothing read from Redis is remembered', commands: ['pttl KEY'] },
  {
    level: 'problem',
    otherwise: 'an old write can land after a newer one',
    commands: ['client|info', 'client|kill id 0'],
  },
  { level: 'problem', otherwise: 'calls fail while a slot migrates', commands: ['asking'], only: 'cluster' },
  { level: 'warning', otherwise: 'a replay does not wait for replicas', commands: ['info', 'wait 0 0'] },
  { level: 'warning', otherwise: "inDoubt: 'dedupe' cannot be used", commands: ['setrange KEY 0 0'] },
  { level: 'warning', otherwise: 'probes learn less of a node', commands: ['ping'] },
  { level: 'warning', otherwise: 'probes learn less of a node', commands: ['cluster|info'], only: 'cluster' },
  { level: 'warning', otherwise: BASE, commands: ['readonly', 'type KEY', 'strlen KEY', 'mget KEY'], only: 'cluster' },
  { level: 'warning', otherwise: BASE, commands: ['hlen KEY', 'hgetall KEY'], only: ['hget KEY 0', 'hset KEY 0 0'] },
  { level: 'warning', otherwise: BASE, commands: ['llen KEY', 'lrange KEY 0 0'], only: ['lpush KEY 0', 'rpush KEY 0'] },
  {
    level: 'warning',
    otherwise: BASE,
    commands: ['scard KEY', 'smembers KEY'],
    only: ['sadd KEY 0', 'sismember KEY 0'],
  },
  {
    level: 'warning',
    otherwise: BASE,
    commands: ['zcard KEY', 'zrange KEY 0 0'],
    only: ['zadd KEY 0 0', 'zscore KEY 0'],
  },
];

type Answer = 'allowed' | 'denied' | 'key denied' | 'disabled';

/** Redis checks rights as it queues a command, so a transaction that is never executed asks without doing. */
async function tryQueueing(connection: Ioredis, command: string, key: string): Promise<Answer> {
  const [name = '', ...args] = command.split(/[ |]/).map((word) => (word === 'KEY' ? key : word));
  try {
    await connection.call(name, ...args);
  } catch (error) {
    if (!isReplyError(error)) throw error;
    if (/unknown (sub)?command/i.test(error.message)) return 'disabled';
    if (error.message.startsWith('NOPERM')) return /to run/.test(error.message) ? 'denied' : 'key denied';
  }
  return 'allowed';
}

/** Undefined if MULTI itself is refused. It leaves the connection good for nothing but closing. */
async function askRights(connection: Ioredis, slot: number): Promise<Map<string, Answer> | undefined> {
  try {
    await connection.call('multi');
  } catch (error) {
    if (isReplyError(error)) return undefined;
    throw error;
  }
  const commands = [
    ...new Set(NEEDS.flatMap(({ commands, only }) => commands.concat(Array.isArray(only) ? only : []))),
  ];
  const key = replayMark('doctor', slot);
  return new Map(
    await Promise.all(commands.map(async (each) => [each, await tryQueueing(connection, each, key)] as const)),
  );
}

function judge(answers: Map<string, Answer> | undefined, { kind, connection }: Target): Finding[] {
  const grant = (rules: string): string => `On every node: ACL SETUSER ${connection.username ?? 'default'} ${rules}`;
  if (!answers)
    return [warning('rights', 'Rights could not be checked, because MULTI is refused.', grant('+multi +exec'))];
  const mayRun = (command: string): boolean => /allowed|key denied/.test(answers.get(command) ?? '');
  const applies = ({ only }: Need): boolean => (Array.isArray(only) ? only.some(mayRun) : (only ?? kind) === kind);
  const needs = NEEDS.filter((need) => applies(need) && (need.otherwise !== BASE || kind === 'cluster'));
  const findings: Finding[] = [];
  if ([...answers.values()].includes('key denied')) {
    findings.push(problem('rights', `Without access to ${MARK_PREFIX}*, ${REPLAY}.`, grant(`~${MARK_PREFIX}*`)));
  }
  for (const [otherwise, level] of new Map(needs.map((need) => [need.otherwise, need.level]))) {
    for (const answer of ['denied', 'disabled']) {
      const commands = needs.flatMap((need) => (need.otherwise === otherwise ? need.commands : []));
      const names = commands.filter((each) => answers.get(each) === answer).map((each) => each.split(' ')[0]);
      if (names.length === 0) continue;
      const fix =
        answer === 'denied'
          ? grant(names.map((name) => `+${name}`).join(' '))
          : 'The server has renamed or removed it. Undo rename-command, or ask the provider to allow it.';
      findings.push({ check: 'rights', level, message: `Without ${names.join(', ')}, ${otherwise}.`, fix });
    }
  }
  return findings;
}

/** Run it last. Each node has its own users, and a replica's will count after a failover. */
export async function checkRights(nodes: Visit[], target: Target): Promise<Finding[]> {
  const places = new Map<string, { finding: Finding; addresses: string[] }>();
  const reached = nodes.filter(({ connection }) => connection);
  if (reached.length === 0) return [warning('rights', 'Rights could not be checked.', 'Make a node reachable first.')];
  for (const { address, connection, slots } of reached) {
    for (const finding of judge(await askRights(connection as Ioredis, slots[0] ?? 0), target)) {
      const place = places.get(finding.message) ?? { finding, addresses: [] };
      places.set(finding.message, place);
      place.addresses.push(address);
    }
  }
  const findings = [...places.values()].map(({ finding, addresses }) =>
    addresses.length === reached.length
      ? finding
      : { ...finding, message: `On ${addresses.join(', ')}: ${finding.message}` },
  );
  return orElse(
    findings,
    ok('rights', `User ${target.connection.username ?? 'default'} may do all that resync needs.`),
  );
}
