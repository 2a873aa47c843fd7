import { type Callback, type ChainableCommander, type RedisKey, ScanStream } from 'ioredis';
import { ignore } from '../commands/request.js';
import { HASH_SLOTS } from '../commands/slot.js';
import { specOf } from '../commands/table.js';
import { FallbackError, quote, toError } from '../errors.js';
import { clearTimeout, setTimeout } from '../time/timers.js';
import {
  callBack,
  type Definition,
  defineScript,
  type Entrance,
  HANDLE,
  installCommand,
  installCommands,
  invoke,
  sendCommand,
} from './calls/commands.js';
import { Handle } from './calls/handle.js';
import { Pipeline, toResults } from './calls/pipeline.js';
import { createBoundHandle, createView } from './calls/views.js';
import { groupBySlot, keyToBytes } from './keys.js';
import { type Client, Lifecycle } from './lifecycle.js';
import { check, checkGroup, milliseconds, oneOf, show } from './options/checks.js';
import type { Configuration } from './options/configuration.js';
import type { BoundHandle, ClientMethods, Overrides, ServerConnection } from './surface.js';

/** Each client has a subclass of its own, for the commands that it defines. */
const pipelineClasses = new WeakMap<Lifecycle, typeof Pipeline>();

function pipelineClassOf(lifecycle: Lifecycle): typeof Pipeline {
  const known = pipelineClasses.get(lifecycle) ?? class extends Pipeline {};
  pipelineClasses.set(lifecycle, known);
  return known;
}

function createPipeline(entrance: Entrance, isTransaction: boolean, commands: unknown): ChainableCommander {
  const ClientPipeline = pipelineClassOf(entrance[HANDLE].lifecycle);
  const pipeline = new ClientPipeline(entrance, isTransaction, Array.isArray(commands) ? commands : undefined);
  return pipeline as unknown as ChainableCommander;
}

/** Adds a command to the client, its views and its pipelines. */
function addCommand(lifecycle: Lifecycle, name: string, definition: Definition): void {
  installCommand(lifecycle.client, name, invoke, definition);
  installCommand(pipelineClassOf(lifecycle).prototype, name, Pipeline.prototype.add, definition);
}

function toJson(key: RedisKey, value: unknown): string {
  let problem = `JSON has no form for a value of type ${typeof value}`;
  try {
    const json = JSON.stringify(value);
    if (json !== undefined) return json;
  } catch (error) {
    problem = toError(error).message.split('\n')[0] as string;
  }
  throw new FallbackError('INVALID_VALUE', `The value for ${quote(keyToBytes(key))} cannot be stored: ${problem}.`);
}

/** What `Cluster` and `Redis` have in common. They cannot share a base class, as each extends its ioredis namesake. */
const METHODS: ClientMethods & Overrides & ThisType<Entrance> = {
  ready() {
    return this[HANDLE].lifecycle.ready();
  },

  connect(callback) {
    return callBack(this[HANDLE].lifecycle.connect(), callback);
  },

  disconnect(reconnect = false) {
    const { lifecycle } = this[HANDLE];
    if (reconnect) lifecycle.reconnect();
    else lifecycle.close().catch(ignore);
  },

  close() {
    return this[HANDLE].lifecycle.close();
  },

  [Symbol.asyncDispose]() {
    return this[HANDLE].lifecycle.close();
  },

  async setJson(key, value, ttl) {
    if (ttl !== undefined && !(Number.isSafeInteger(ttl) && ttl > 0)) {
      throw new FallbackError('INVALID_VALUE', `The TTL must be a whole number of ms above 0, but it is ${show(ttl)}.`);
    }
    const args = [key, toJson(key, value), ...(ttl === undefined ? [] : ['PX', ttl])];
    return invoke.call(this, specOf('set'), args, false) as Promise<'OK'>;
  },

  async getJson(key) {
    const json = (await invoke.call(this, specOf('get'), [key], false)) as string | null;
    try {
      return json === null ? null : JSON.parse(json);
    } catch {
      // The parser's own error quotes the value.
      throw new FallbackError(
        'INVALID_VALUE',
        `The value of ${quote(keyToBytes(key))} is not JSON. Read it with get().`,
      );
    }
  },

  bindKeys(...args: unknown[]) {
    const last = args.at(-1);
    const isOptions = typeof last === 'object' && last !== null && !Array.isArray(last) && !Buffer.isBuffer(last);
    const options = isOptions || (Array.isArray(args[0]) && args.length === 2) ? args.pop() : undefined;
    return createBoundHandle(this[HANDLE], args.flat() as RedisKey[], options) as unknown as BoundHandle;
  },

  withOptions(options) {
    return createView(this[HANDLE], options) as never;
  },

  splitBySlot(...keys: (RedisKey | readonly RedisKey[])[]) {
    return groupBySlot(keys, this[HANDLE].lifecycle.prefix);
  },

  async eachNode(role, visit) {
    const { lifecycle } = this[HANDLE];
    check('The role', role ?? null, oneOf('master', 'replica', 'all'));
    const { topology, started } = lifecycle.requireDispatcher();
    await started;
    if (topology.failure) await lifecycle.refresh();
    for (const node of [...topology.nodes.values()]) {
      if (role === 'all' || role === node.role)
        await visit(node.address, lifecycle.connectionTo(node) as ServerConnection);
    }
  },

  refresh() {
    return this[HANDLE].lifecycle.refresh();
  },

  slotState(slot) {
    if (!Number.isInteger(slot) || slot < 0 || slot >= HASH_SLOTS) {
      throw new FallbackError(
        'INVALID_VALUE',
        `A slot is a whole number from 0 to ${HASH_SLOTS - 1}, not ${show(slot)}.`,
      );
    }
    return this[HANDLE].lifecycle.currentDispatcher?.slotState(slot) ?? 'healthy';
  },

  stats() {
    return this[HANDLE].lifecycle.stats();
  },

  health() {
    return this[HANDLE].lifecycle.health();
  },

  async whenSynced(options) {
    const { lifecycle } = this[HANDLE];
    const { timeout } = checkGroup<{ timeout?: number }>('whenSynced', options, { timeout: milliseconds(0) });
    const giveUp = new AbortController();
    let timer: NodeJS.Timeout | undefined;
    const outOfTime = new Promise<never>((_, reject) => {
      const expire = (): void => {
        const { slots, pending } = lifecycle.stats();
        const state = `${slots.degraded} slots degraded, ${slots.resyncing} resyncing, ${pending.writes} writes pending`;
        reject(new FallbackError('TIMEOUT', `Not in sync after ${timeout} ms: ${state}.`));
      };
      if (timeout !== undefined) timer = setTimeout(expire, timeout);
    });
    try {
      lifecycle.requireDispatcher();
      await Promise.race([
        outOfTime,
        Promise.all(lifecycle.dispatchers.map((dispatcher) => dispatcher.whenSynced(giveUp.signal))),
      ]);
    } finally {
      clearTimeout(timer);
      giveUp.abort();
    }
  },

  pipeline(commands) {
    return createPipeline(this, false, commands);
  },

  multi(commands, options) {
    const { pipeline = true } = options ?? (Array.isArray(commands) ? {} : ((commands as typeof options) ?? {}));
    return pipeline ? createPipeline(this, true, commands) : invoke.call(this, specOf('multi'), [], false);
  },

  exec(callback?: Callback) {
    return callBack(invoke.call(this, specOf('exec'), [], false).then(toResults), callback);
  },

  sendCommand,

  defineCommand(name, definition) {
    addCommand(this[HANDLE].lifecycle, name, defineScript(definition));
  },

  addBuiltinCommand(name) {
    addCommand(this[HANDLE].lifecycle, name, { spec: specOf(name) });
  },

  scanStream(options) {
    return new ScanStream({ objectMode: true, redis: this, command: 'scan', ...options });
  },

  scanBufferStream(options) {
    return new ScanStream({ objectMode: true, redis: this, command: 'scanBuffer', ...options });
  },
};

/** Puts the commands and the shared methods on a class's prototype. */
export function installMethods(prototype: object): void {
  installCommands(prototype, invoke);
  Object.defineProperties(prototype, Object.getOwnPropertyDescriptors(METHODS));
}

/** Finishes a constructor, once ioredis's has run without connecting. */
export function startClient(client: Client & Pick<Overrides, 'defineCommand'>, configuration: Configuration): void {
  const lifecycle = new Lifecycle(client, configuration);
  Object.defineProperty(client, HANDLE, { value: new Handle(lifecycle, configuration.scope), writable: true });
  for (const [name, definition] of Object.entries(client.options.scripts ?? {})) client.defineCommand(name, definition);
  if (!client.options.lazyConnect) client.connect().catch(ignore);
}
