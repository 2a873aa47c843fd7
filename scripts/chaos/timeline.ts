const SIGNS = {
  started: /^Running mode=/,
  promoted: /^(Failover election won|Taking over the (master|primary))/,
  demoted: /Reconfiguring myself as a replica/,
  followed: /^(Synchronization with replica .* succeeded|Partial resynchronization request from .* accepted)/,
  resumed: /^Cluster state changed: ok/,
  left: /^Connection with replica .* lost/,
};

interface Change {
  port: number;
  time: number;
  kind: keyof typeof SIGNS;
}

/** Which node led each shard and when it had a replica, by the servers' own log. */
export class Timeline {
  readonly #changes: Change[] = [];
  readonly #shards: number[][];

  /** `shards` has the ports of each shard, its first master first. All nodes write to the one `log`. */
  constructor(log: string, shards: number[][]) {
    this.#shards = shards;
    const ports = new Map<string, number>();
    for (const [, pid = '', time = '', message = ''] of log.matchAll(/^(\d+):[MS] (\d+ \w+ \d+ [\d:.]+) . (.*)$/gm)) {
      const kind = (Object.keys(SIGNS) as Change['kind'][]).find((name) => SIGNS[name].test(message));
      if (kind === 'started') ports.set(pid, Number(/port=(\d+)/.exec(message)?.[1]));
      const port = ports.get(pid);
      if (kind && port) this.#changes.push({ port, kind, time: Date.parse(time) });
    }
  }

  wasDeposedAfter(port: number, time: number): boolean {
    return this.#changes.some((change) => change.port === port && change.kind === 'demoted' && change.time >= time);
  }

  /** A master that is dead learns late that it was deposed, so a promotion counts too. */
  anyDeposedBetween(from: number, to: number): boolean {
    return this.#changes.some(
      ({ kind, time }) => (kind === 'promoted' || kind === 'demoted') && time >= from && time <= to,
    );
  }

  /** Whether some node went from refusing writes to taking them. */
  refusalEndedBetween(from: number, to: number): boolean {
    return this.#changes.some(
      ({ kind, time }) => (kind === 'resumed' || kind === 'promoted') && time >= from && time <= to,
    );
  }

  /** Whether the node was its shard's rightful master, with no replica that a client could have waited for. */
  ledAlone(port: number, time: number): boolean {
    const shard = this.#shards.find((ports) => ports.includes(port)) ?? [];
    const past = this.#changes.filter((change) => change.time <= time && shard.includes(change.port));
    const leader = past.findLast(({ kind }) => kind === 'promoted')?.port ?? shard[0];
    return (
      leader === port &&
      past.findLast((change) => change.port === port && change.kind !== 'resumed')?.kind !== 'followed'
    );
  }
}
