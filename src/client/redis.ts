import { type Callback, Redis as Ioredis } from 'ioredis';
import { type Entrance, HANDLE } from './calls/commands.js';
import { Cluster } from './cluster.js';
import type { Lifecycle } from './lifecycle.js';
import { installMethods, startClient } from './methods.js';
import { configureServer } from './options/configuration.js';
import type { RedisOptions } from './options/options.js';
import type { AnyListener, ClientEvents, ClientMethods, ReplyMapping } from './surface.js';

type Given<Mapping extends ReplyMapping> = RedisOptions & { replyMapping?: Mapping };
type MappingAfter<Mapping extends ReplyMapping, Override> = Override extends {
  replyMapping: infer Changed extends ReplyMapping;
}
  ? Changed
  : Mapping;

/** The caller's options as one object, without ioredis's defaults, from which a duplicate is made. */
const givenOptions = new WeakMap<Lifecycle, RedisOptions>();

export interface Redis<Mapping extends ReplyMapping = 'legacy'> extends ClientMethods<Mapping> {
  on<Name extends keyof ClientEvents>(event: Name, listener: (...args: ClientEvents[Name]) => void): this;
  on(event: string | symbol, listener: AnyListener): this;
  once<Name extends keyof ClientEvents>(event: Name, listener: (...args: ClientEvents[Name]) => void): this;
  once(event: string | symbol, listener: AnyListener): this;
}

/** A client for one standalone server, with ioredis's API. While the server is unreachable, calls are served locally. */
// biome-ignore lint/suspicious/noUnsafeDeclarationMerging: installMethods supplies what the interface declares
export class Redis<Mapping extends ReplyMapping = 'legacy'> extends Ioredis<Mapping> {
  static override Cluster = Cluster;
  declare options: RedisOptions;

  static override createClient(...args: unknown[]): Redis {
    return new Redis(...(args as []));
  }

  constructor(port: number, host: string, options?: Given<Mapping>);
  constructor(portOrUrl: number | string, options?: Given<Mapping>);
  constructor(options?: Given<Mapping>);
  constructor(...args: unknown[]) {
    const isOptions = (arg: unknown): boolean => typeof arg === 'object' || arg === undefined;
    const given: RedisOptions = Object.assign({}, ...args.filter(isOptions).reverse());
    const inert = { ...given, lazyConnect: true, scripts: undefined };
    // ioredis lets the first of its arguments win, so the options keep their place among them.
    const place = args.findIndex(isOptions);
    const others = args.filter((arg) => !isOptions(arg));
    super(...(others.toSpliced(place < 0 ? others.length : place, 0, inert) as []));
    Object.assign(this.options, { lazyConnect: given.lazyConnect ?? false, scripts: given.scripts });
    startClient(this, configureServer(this.options, given));
    const defaults: Record<string, unknown> = { ...new Ioredis({ lazyConnect: true }).options, lazyConnect: false };
    const explicit = Object.entries(this.options).filter(([name, value]) => value !== defaults[name]);
    givenOptions.set((this as unknown as Entrance)[HANDLE].lifecycle, { ...given, ...Object.fromEntries(explicit) });
  }

  override duplicate<Override extends Partial<RedisOptions> | undefined = undefined>(
    override?: Override,
  ): Redis<MappingAfter<Mapping, Override>> {
    const given = givenOptions.get((this as unknown as Entrance)[HANDLE].lifecycle);
    return new Redis({ ...given, ...override } as Given<MappingAfter<Mapping, Override>>);
  }

  /** Gives a plain ioredis connection in monitor mode. */
  override monitor(callback?: Callback<Ioredis>): Promise<Ioredis> {
    return new Ioredis({ ...this.options, lazyConnect: true }).monitor(callback);
  }
}

installMethods(Redis.prototype);
