import { now } from '../clock.js';
import { isReplyError } from '../commands/reply.js';
import type { Link } from '../routing/link.js';
import type { Node } from '../routing/node.js';
import { closedError, ignore } from '../routing/request.js';
import type { Topology } from '../routing/topology.js';
import type { Backlog } from './backlog.js';

/** How long a count of live replicas is believed, so that one frozen replica does not slow every batch. */
const REPLICA_COUNT_LIFETIME = 2000;

/** A master's connection for replay. It is not the shared link, because WAIT would hold up healthy slots. */
export class ReplayLink {
  readonly #node: Node;
  readonly #topology: Topology;
  readonly #backlog: Backlog;
  readonly #waitForReplicas: number;
  #link: Promise<Link> | undefined;
  #liveReplicas = 0;
  #countedAt = 0;
  #verified: Promise<void> | undefined;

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
    const link = await this.#node.openLink();
    // If we die with a batch on this link, our successor must know to fence it.
    await this.#backlog.connectionsSaved();
    return link;
  }

  /** Waits, within bounds, until what the link has written would survive a failover. */
  async confirm(link: Link): Promise<void> {
    if (this.#waitForReplicas === 0) return;
    if (now() - this.#countedAt > REPLICA_COUNT_LIFETIME) await this.#countReplicas(link);
    const wanted = Math.min(this.#waitForReplicas, this.#liveReplicas);
    const patience = `${Math.ceil(this.#topology.settings.timeout / 2)}`;
    const confirmed =
      wanted === 0 ? 0 : Number(await link.call('wait', `${wanted}`, patience).catch((e) => this.#refused(e)));
    if (confirmed < wanted) {
      this.#liveReplicas = confirmed;
      this.#countedAt = now();
      this.#verified = undefined;
      const message = `Only ${confirmed} of ${wanted} replicas of ${this.#node.address} confirmed a replayed batch in time`;
      this.#topology.report('resync', new Error(message));
    }
    // A master whose replicas do not follow may have been replaced without knowing it yet. The map will tell.
    if (confirmed < Math.min(this.#waitForReplicas, this.#topology.replicasOf(this.#node).length)) {
      this.#verified ??= this.#topology.refresh().catch(ignore);
      await this.#verified;
    }
  }

  async #countReplicas(link: Link): Promise<void> {
    const info = await link.call('info', 'replication').catch((error) => this.#refused(error));
    const listed = this.#topology.replicasOf(this.#node).length;
    this.#liveReplicas = typeof info === 'string' ? (info.match(/state=online/g)?.length ?? 0) : listed;
    this.#countedAt = now();
    this.#verified = undefined;
  }

  /** A server that denies INFO or WAIT must not stop the replay. A lost link does. */
  #refused(error: Error): number {
    if (!isReplyError(error) || error.message.startsWith('UNBLOCKED')) throw error;
    this.#topology.report('resync', new Error(`fallback.waitForReplicas cannot be honoured: ${error.message}`));
    return 0;
  }

  close(): void {
    this.#link?.then((link) => link.close(closedError()), ignore);
    this.#link = undefined;
  }
}
