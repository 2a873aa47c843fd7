import { Redis, type RedisOptions } from 'ioredis';
import { closedError, ignore } from '../../commands/request.js';
import { useRealTicks } from './ioredis-internals.js';
import type { Login } from './login.js';

/** ioredis's default, for a `connectTimeout` of 0. */
const CONNECT_TIMEOUT = 10_000;

interface Connector {
  connecting: boolean;
  connect(...args: unknown[]): Promise<unknown>;
}

/** An ioredis connection for the caller's own use, which logs in as the client does each time that it connects. */
export class PlainConnection extends Redis {
  readonly #login: Login | undefined;

  constructor(options: RedisOptions, login?: Login) {
    super({ ...options, lazyConnect: true } as RedisOptions & { replyMapping?: 'legacy' });
    this.#login = login;
    useRealTicks(this);
    if (login) this.#logInWith(login);
    if (!options.lazyConnect) this.connect().catch(ignore);
  }

  /** ioredis reads its options before it can wait for anything, so the wait goes in front of its connector. */
  #logInWith(login: Login): void {
    const { connector } = this as unknown as { connector: Connector };
    const connect = connector.connect.bind(connector);
    connector.connect = async (...args) => {
      connector.connecting = true;
      const current = await login.next(this.options.connectTimeout || CONNECT_TIMEOUT);
      if (!connector.connecting) throw closedError();
      const { username, password } = { ...this.options, ...current };
      if (this.condition) this.condition.auth = username ? [username, password as string] : password;
      return connect(...args);
    };
  }

  /** ioredis 5 enters monitor mode a tick late, and fails on a line that arrives together with MONITOR's reply. */
  override sendCommand(...[command, stream]: Parameters<Redis['sendCommand']>): unknown {
    if (command.name === 'monitor' && this.options.monitor) {
      const { resolve } = command;
      command.resolve = (reply) => {
        this.status = 'monitoring' as Redis['status'];
        resolve(reply);
      };
    }
    return super.sendCommand(command, stream);
  }

  override duplicate(override?: Partial<RedisOptions>): never {
    const login = override?.password === undefined ? this.#login : undefined;
    return new PlainConnection({ ...this.options, ...override }, login) as never;
  }
}
