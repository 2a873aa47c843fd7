import { isOutOfConnections } from '../../commands/failure.js';
import { isReplyError, type Reply } from '../../commands/reply.js';
import { closedError, ignore } from '../../commands/request.js';
import type { Link } from '../../connection/link.js';
import type { Node } from '../../routing/topology/node.js';
import type { Topology } from '../../routing/topology/topology.js';
import { now } from '../../time/clock.js';
import { atMost } from '../../time/stopwatch.js';
import type { Backlog } from '../backlog/backlog.js';

/** After replicas have missed a wait, they are not waited for again this long, so that they do not slow every batch. */
const LAGGARD_REST = 2000;

/**
 * A master's connection for replay. It is the shared link only if the master takes no more connections, because WAIT
 * and large batches would hold up healthy slots.
 */
export class ReplayLink {
  readonly #node: Node;
  readonly #topology: Topology;
  readonly #backlog: Backlog;
  readonly #waitForReplicas: number;
  #link: Promise<Link> | undefined;
  #borrowed = false;
  #liveReplicas = 0;
  #restUntil = 0;

  constructor(node: Node, topology: Topology, backlog: Backlog, waitForReplicas: number) {
    this.#node = node;
    this.#topology = topology;
    this.#backlog = backlog;
    this.#waitForReplicas = waitForReplicas;
  }

  async open(): Promise<Link> {
    const current = this.#link;
    const link = await current?.catch(ignore);
    if (link && !link.closed) return link;
    if (this.#link === current) this.#link = this.#connect();
    return this.#link ?? this.open();
  }

  async #connect(): Promise<Link> {
    this.#borrowed = false;
    const link = await this.#node.openLink().catch((error) => {
      if (!isOutOfConnections(error)) throw error;
      this.#borrowed = true;
      return this.#node.sharedLink();
    });
    // If we die with a batch on this link, our successor must know to fence it.
    await this.#backlog.connectionsSaved();
    return link;
  }

  /** Waits, within bounds, until what the link has written would survive a failover. Throws if it surely would not. */
  async confirm(link: Link): Promise<void> {
    const required = this.#waitForReplicas;
    if (required === 0 || this.#node.proxied) return;
    const listed = this.#topology.replicasOf(this.#node);
    const patience = Math.ceil(this.#topology.settings.timeout / 2);
    if (this.#liveReplicas < required && now() > this.#restUntil) await this.#countReplicas(link, listed);
    const wanted = Math.min(required, this.#liveReplicas);
    const reply = wanted > 0 && (await link.call('wait', `${wanted}`, `${patience}`).catch((e) => this.#refused(e)));
    const confirmed = Number(reply);
    if (confirmed < wanted) {
      this.#liveReplicas = confirmed;
      this.#restUntil = now() + LAGGARD_REST;
      const message = `Only ${confirmed} of ${wanted} replicas of ${this.#node.address} confirmed a replayed batch in time`;
      this.#topology.report('resync', new Error(message));
    }
    if (confirmed < listed.length && confirmed < required) await this.#ruleOutSuccessor(listed, patience);
  }

  /** One that is still in its first sync counts: that is how replicas are just after a failover. */
  async #countReplicas(link: Link, listed: Node[]): Promise<void> {
    const info = await link.call('info', 'replication').catch((error) => this.#refused(error));
    this.#liveReplicas = typeof info === 'string' ? (info.match(/^slave\d+:/gm)?.length ?? 0) : listed.length;
    if (listed.length === 0) this.#restUntil = now() + LAGGARD_REST;
  }

  /** A master whose replicas do not follow may have been replaced. At first only its successor knows. */
  async #ruleOutSuccessor(replicas: Node[], patience: number): Promise<void> {
    let successor: Node | undefined;
    const questions = replicas
      .filter(({ usable, connected }) => usable || connected)
      .map(async (replica) => {
        // HELLO gives the role, and no ACL denies it.
        const hello = (await replica.call('hello')) as Reply[];
        if (hello[hello.indexOf('role') + 1] === 'master') successor = replica;
      });
    await atMost(patience, Promise.allSettled(questions));
    if (!successor) return;
    this.#topology.refreshSoon();
    throw new Error(`${successor.address} has taken its place`);
  }

  /** A server that denies INFO or WAIT must not stop the replay. A lost link does. */
  #refused(error: Error): number {
    if (!isReplyError(error) || error.message.startsWith('UNBLOCKED')) throw error;
    this.#topology.report('resync', new Error(`fallback.waitForReplicas cannot be honoured: ${error.message}`));
    return 0;
  }

  close(): void {
    this.#link?.then((link) => this.#borrowed || link.close(closedError()), ignore);
    this.#link = undefined;
  }
}
