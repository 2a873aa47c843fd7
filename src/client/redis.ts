import type { Callback } from 'ioredis';
import { PlainConnection } from '../connection/dialing/plain-connection.js';
import { BaseRedis, type ReplyMapping } from './base-classes.js';
import { lifecycleOf } from './calls/commands.js';
import { Cluster } from './cluster.js';
import type { Lifecycle } from './lifecycle.js';
import { installMethods, startClient } from './methods.js';
import { configureServer, mergeArguments } from './options/configuration.js';
import type { RedisOptions } from './options/options.js';
import type { AnyListener, ClientEvents, ClientMethods, MappingAfter, ServerConnection } from './surface.js';

type Given<Mapping extends ReplyMapping> = RedisOptions & { replyMapping?: Mapping };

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
export class Redis<Mapping extends ReplyMapping = 'legacy'> extends BaseRedis<Mapping> {
  static override Cluster = Cluster;
  declare options: RedisOptions;

  static override createClient(...args: unknown[]): Redis {
    return new Redis(...(args as []));
  }

  constructor(port: number, host: string, options?: Given<Mapping>);
  constructor(portOrUrl: number | string, options?: Given<Mapping>);
  constructor(options?: Given<Mapping>);
  constructor(...args: unknown[]) {
    const given = mergeArguments(args);
    super({ ...given, lazyConnect: true, scripts: undefined } as Given<Mapping>);
    Object.assign(this.options, { lazyConnect: given.lazyConnect ?? false, scripts: given.scripts });
    startClient(this, configureServer(this.options, given));
    givenOptions.set(lifecycleOf(this), given);
  }

  /** As in ioredis, `'subscriber'` under RESP2 only. Other commands work all the same. */
  override get mode(): 'normal' | 'subscriber' | 'monitor' {
    const lifecycle = lifecycleOf(this);
    return lifecycle.subscribed && lifecycle.raw.context.protocol === 2 ? 'subscriber' : 'normal';
  }

  override duplicate<Override extends Partial<RedisOptions> | undefined = undefined>(
    override?: Override,
  ): Redis<MappingAfter<Mapping, Override>> {
    const lifecycle = lifecycleOf(this);
    return new Redis({
      ...givenOptions.get(lifecycle),
      ...lifecycle.settings.routing.login?.changed,
      ...override,
    } as Given<MappingAfter<Mapping, Override>>);
  }

  /** Gives a plain ioredis connection in monitor mode. */
  override monitor(callback?: Callback<ServerConnection>): Promise<ServerConnection> {
    const { login } = lifecycleOf(this).settings.routing;
    return new PlainConnection({ ...this.options, lazyConnect: true }, login).monitor(
      callback as never,
    ) as Promise<ServerConnection>;
  }
}

installMethods(Redis.prototype);
