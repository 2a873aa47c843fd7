import { MARK_PREFIX } from '../../src/fallback/replay/marks.js';
import type { LocalCluster, LocalNode } from '../cluster/index.js';
import type { Call } from './history.js';
import { COUNTER_BASE } from './workload.js';

export type Value = string | string[] | Map<string, string>;

/** Every key but the client's own, asked of the masters on the launcher's own connections. */
export async function readFinalData(
  cluster: LocalCluster,
): Promise<{ data: Map<string, Value>; expiring: Set<string> }> {
  const data = new Map<string, Value>();
  const expiring = new Set<string>();
  for (const master of await cluster.masters()) {
    const keys = (await master.call<string[]>('KEYS', '*')).filter((key) => !key.startsWith(MARK_PREFIX));
    await Promise.all(
      keys.map(async (key) => {
        data.set(key, await readValue(master, key));
        if ((await master.call<number>('PTTL', key)) >= 0) expiring.add(key);
      }),
    );
  }
  return { data, expiring };
}

async function readValue(master: LocalNode, key: string): Promise<Value> {
  const type = await master.call<string>('TYPE', key);
  if (type === 'list') return master.call<string[]>('LRANGE', key, 0, -1);
  if (type === 'set') return master.call<string[]>('SMEMBERS', key);
  if (type !== 'hash') return master.call<string>('GET', key);
  const flat = await master.call<string[]>('HGETALL', key);
  return new Map(flat.flatMap((field, index) => (index % 2 === 0 ? [[field, flat[index + 1] as string]] : [])));
}

/**
 * The tokens in a key's value, each as often as it was applied, and in order for a list. `calls` are the key's writes.
 * Whatever is not the trace of a write comes back as a token that no call has.
 */
export function tokensIn(value: Value | undefined, calls: Call[]): string[] {
  if (value === undefined || Array.isArray(value)) return value ?? [];
  if (value instanceof Map) {
    return [...value].flatMap(([token, count]) =>
      /^[1-9]\d?$/.test(count) ? Array<string>(Number(count)).fill(token) : [`${token}=${count}`],
    );
  }
  if (calls[0]?.kind !== 'counter' || !/^\d+$/.test(value)) return [value];
  return [...BigInt(value).toString(COUNTER_BASE)].reverse().flatMap((digit, position) => {
    const token = calls.find((call) => call.position === position)?.token ?? `${COUNTER_BASE}^${position}`;
    return Array<string>(Number(digit)).fill(token);
  });
}
