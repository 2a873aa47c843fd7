import type { Redis } from 'ioredis';
import { PlainConnection } from '../../connection/dialing/plain-connection.js';
import type { Runner, ServerProcess } from './runner.js';
import { waitFor } from './wait-for.js';

export type Argument = string | number | Buffer;

export interface NodeSetup {
  readonly host: string;
  readonly port: number;
  readonly runner: Runner;
  /** The text of redis.conf. */
  readonly config: string;
  readonly flags: string[];
  readonly clustered: boolean;
  readonly persistence: boolean;
  readonly password: string | undefined;
  readonly ca: string | undefined;
  /** Gives back the node's port and folder. */
  release(): Promise<void>;
}

/** One real server, and the faults it can be given. */
export class LocalNode {
  readonly host: string;
  readonly port: number;
  /** `host:port`, with no brackets around an IPv6 host, as Redis and ioredis write it. */
  readonly address: string;
  /** With `tls`, the certificate of the authority to trust. */
  readonly ca: string | undefined;
  readonly #setup: NodeSetup;
  #id = '';
  #process: ServerProcess | undefined;
  #admin: Redis | undefined;
  #frozen = false;
  #stopped = false;

  constructor(setup: NodeSetup) {
    this.#setup = setup;
    this.host = setup.host;
    this.port = setup.port;
    this.address = `${setup.host}:${setup.port}`;
    this.ca = setup.ca;
  }

  /** The cluster node id, which survives restarts. Empty for a standalone server. */
  get id(): string {
    return this.#id;
  }

  get pid(): number | undefined {
    return this.#process?.pid;
  }

  /** Whether the process exists. A frozen server is still running. */
  get running(): boolean {
    return this.#process !== undefined;
  }

  get frozen(): boolean {
    return this.#frozen;
  }

  /** Sends a command, once, on a RESP2 connection of the launcher's own, which is reopened when needed. */
  async call<Reply = unknown>(command: string, ...args: Argument[]): Promise<Reply> {
    return (await this.#connection().call(command, ...args)) as Reply;
  }

  async callBuffer<Reply = unknown>(command: string, ...args: Argument[]): Promise<Reply> {
    return (await this.#connection().callBuffer(command, ...args)) as Reply;
  }

  /** SIGKILL. Resolves when the process is gone. */
  async kill(): Promise<void> {
    const server = this.#process;
    await server?.signal('SIGKILL');
    await server?.exited;
  }

  /** SIGSTOP: the kernel still accepts connections and bytes, and nothing answers. */
  async freeze(): Promise<void> {
    if (!this.#process) throw new Error(`Cannot freeze ${this.address}: it is not running.`);
    this.#frozen = true;
    await this.#process.signal('SIGSTOP');
  }

  async thaw(): Promise<void> {
    this.#frozen = false;
    await this.#process?.signal('SIGCONT');
  }

  /** Kills the server if it runs, starts it on the same port, and resolves when it has loaded its data and answers. */
  async restart({ empty = false }: { empty?: boolean } = {}): Promise<void> {
    const { runner, config, flags, persistence, clustered } = this.#setup;
    await this.kill();
    if (this.#stopped) throw new Error(`Cannot restart ${this.address}: it was stopped for good.`);
    // Even without persistence, a replica leaves the snapshot of its last full sync on disk.
    if (empty || !persistence) await runner.removeData(this.port);

    const server = await runner.start(this.port, config, flags);
    this.#process = server;
    let log: string | undefined;
    void server.exited.then((tail) => {
      log = tail;
      this.#process = undefined;
      this.#frozen = false;
      this.#dropConnection();
    });
    if (this.#stopped) await this.kill();
    await waitFor(async () => log !== undefined || (await this.#answers()), {
      timeout: 60_000,
      message: `${this.address} to answer`,
    });
    if (log !== undefined) throw new Error(`The server for ${this.address} exited while starting:\n${log}`);
    if (clustered) this.#id ||= await this.call<string>('CLUSTER', 'MYID');
  }

  /** Kills the server for good and removes its files. */
  async stop(): Promise<void> {
    if (this.#stopped) return;
    this.#stopped = true;
    await this.kill();
    await this.#setup.release();
  }

  async #answers(): Promise<boolean> {
    try {
      await this.call('PING');
      return true;
    } catch (error) {
      if ((error as Error).message.startsWith('MASTERDOWN')) return true;
      throw error;
    }
  }

  #connection(): Redis {
    if (!this.#process) throw new Error(`${this.address} is not running.`);
    if (this.#admin && this.#admin.status !== 'end') return this.#admin;
    this.#admin = new PlainConnection({
      host: this.host,
      port: this.port,
      password: this.#setup.password,
      tls: this.ca ? { ca: this.ca, servername: 'localhost' } : undefined,
      protocol: 2,
      retryStrategy: null,
      autoResendUnfulfilledCommands: false,
      enableReadyCheck: false,
      disableClientInfo: true,
      disconnectTimeout: 0,
    });
    // A failed connection rejects the calls that were using it.
    this.#admin.on('error', () => {});
    return this.#admin;
  }

  #dropConnection(): void {
    if (this.#admin?.status !== 'end') this.#admin?.disconnect();
    this.#admin = undefined;
  }
}
