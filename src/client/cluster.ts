import type { Callback, ClusterNode, NodeRole, ScanStream } from 'ioredis';
import { BaseCluster, type ReplyMapping } from './base-classes.js';
import { callBack, lifecycleOf } from './calls/commands.js';
import type { Lifecycle } from './lifecycle.js';
import { installMethods, startClient } from './methods.js';
import { check, oneOf } from './options/checks.js';
import { configureCluster } from './options/configuration.js';
import { withNumbers } from './options/names.js';
import type { ClusterOptions } from './options/options.js';
import type { AnyListener, ClientEvents, ClientMethods, ScanStreamOptions, ServerConnection } from './surface.js';

type Given<Mapping extends ReplyMapping> = ClusterOptions & { redisOptions?: { replyMapping?: Mapping } };
type MappingAfter<Mapping extends ReplyMapping, Override> = Override extends {
  redisOptions: { replyMapping: infer Changed extends ReplyMapping };
}
  ? Changed
  : Mapping;

const constructorArguments = new WeakMap<Lifecycle, [ClusterNode[], ClusterOptions]>();

export interface Cluster<Mapping extends ReplyMapping = 'legacy'> extends ClientMethods<Mapping> {
  on<Name extends keyof ClientEvents>(event: Name, listener: (...args: ClientEvents[Name]) => void): this;
  on(event: string | symbol, listener: AnyListener): this;
  once<Name extends keyof ClientEvents>(event: Name, listener: (...args: ClientEvents[Name]) => void): this;
  once(event: string | symbol, listener: AnyListener): this;
  /** Lists the keys of every master. */
  scanStream(options?: ScanStreamOptions): ScanStream;
  scanBufferStream(options?: ScanStreamOptions): ScanStream;
}

/**
 * A Redis Cluster client with ioredis's API. While a master is unreachable, its slots alone are served from memory
 * and a journal, and each returns to Redis by itself.
 */
// biome-ignore lint/suspicious/noUnsafeDeclarationMerging: installMethods supplies what the interface declares
export class Cluster<Mapping extends ReplyMapping = 'legacy'> extends BaseCluster<Mapping> {
  declare options: ClusterOptions;

  constructor(startupNodes: ClusterNode[], given?: Given<Mapping>) {
    const options: ClusterOptions = withNumbers({ ...given });
    if (typeof options.redisOptions === 'object') options.redisOptions &&= withNumbers(options.redisOptions);
    const configuration = configureCluster(startupNodes, options);
    super(startupNodes, { ...options, lazyConnect: true, scripts: undefined });
    Object.assign(this.options, { lazyConnect: options.lazyConnect, scripts: options.scripts });
    startClient(this, configuration);
    const lifecycle = lifecycleOf(this);
    constructorArguments.set(lifecycle, [[...startupNodes], options]);
    Object.defineProperty(this, 'slots', { get: () => addressesBySlot(lifecycle), configurable: true });
  }

  override duplicate<Override extends ClusterOptions | undefined = undefined>(
    overrideStartupNodes: ClusterNode[] = [],
    overrideOptions?: Override,
  ): Cluster<MappingAfter<Mapping, Override>> {
    const lifecycle = lifecycleOf(this);
    const [nodes, options] = constructorArguments.get(lifecycle) as [ClusterNode[], ClusterOptions];
    const redisOptions = {
      ...options.redisOptions,
      ...lifecycle.settings.routing.login?.changed,
      ...overrideOptions?.redisOptions,
    };
    const merged = { ...options, ...overrideOptions, redisOptions } as Given<MappingAfter<Mapping, Override>>;
    return new Cluster(overrideStartupNodes.length > 0 ? overrideStartupNodes : nodes, merged);
  }

  /** Plain ioredis connections. What is written through them bypasses the memory tier and the journal. */
  override nodes(role: NodeRole = 'all'): ServerConnection[] {
    check('Invalid role: it', role, oneOf('all', 'master', 'slave'));
    return lifecycleOf(this).nodes(role) as ServerConnection[];
  }

  override refreshSlotsCache(callback: Callback<void> = () => {}): void {
    void callBack(this.refresh(), callback);
  }

  override delayUntilReady(callback: Callback): void {
    void callBack(this.ready(), callback);
  }
}

/** ioredis's `slots`: for each slot, the address of its master and then those of its replicas. */
function addressesBySlot({ currentDispatcher }: Lifecycle): string[][] {
  const topology = currentDispatcher?.topology;
  if (!topology || topology.shards.length === 0) return [];
  const shards = new Map(
    topology.masters.map((master) => [master, [master, ...topology.replicasOf(master)].map(({ address }) => address)]),
  );
  return topology.owners.map((owner) => (owner && shards.get(owner)) ?? []);
}

installMethods(Cluster.prototype);
