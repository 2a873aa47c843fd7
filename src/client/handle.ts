import type { Bytes } from '../commands/bytes.js';
import { replyError } from '../commands/reply.js';
import type { Script } from '../commands/script.js';
import { type CommandSpec, isBlocking, specOf } from '../commands/table.js';
import { FallbackError, quote, toError } from '../errors.js';
import type { Engine } from '../fallback/engine.js';
import { closedError, Request, type Scope, type Shaper } from '../routing/request.js';
import { Session } from '../routing/session.js';
import { slotOf } from '../routing/slot.js';
import { assignKeys, locate, SEVERAL_SLOTS, toArguments } from './arguments.js';
import type { Core } from './core.js';
import { crossSlotError, runAcrossSlots } from './cross-slot.js';
import { isSpecial, runSpecial } from './special-commands.js';
import { isTraced, trace } from './tracing.js';
import { onSettled, Watches } from './watches.js';

/** The commands that have followed a MULTI. They are sent together at EXEC, so that they can be redirected as one. */
export interface Grouping {
  queued: Request[] | undefined;
}

/** What ties a handle from `bindKeys` to one slot. */
export interface Binding {
  /** Undefined while it has no keys. */
  slot: number | undefined;
  readonly dedicated: boolean;
}

const idOf = (name: string): number => specOf(name).id;
const [MULTI, EXEC, DISCARD, WATCH, SELECT, QUIT] = ['multi', 'exec', 'discard', 'watch', 'select', 'quit'].map(idOf);
/** Marks the commands that `send` has to look at before they go their way. */
const STATEFUL = new Uint8Array(1024);
for (const id of [MULTI, EXEC, DISCARD, SELECT, QUIT]) STATEFUL[id as number] = 1;
/** Special commands that mean something inside a transaction, where they reach one node only. */
const ONE_NODE_FORMS = new Set(['keys', 'scan', 'dbsize', 'flushall', 'flushdb', 'script', 'function', 'client']);

/** One way into a client: the client itself, a view or a bound handle. Turns calls into requests for the engine. */
export class Handle implements Grouping {
  readonly core: Core;
  readonly scope: Scope;
  readonly binding: Binding | undefined;
  readonly dedicated: Session | undefined;
  readonly watches: Watches;
  queued: Request[] | undefined;
  /** Calls that wait behind a command that blocks the dedicated connection. */
  #behindBlocked: Request[] | undefined;
  #underWay = 0;
  #closed = false;

  constructor(core: Core, scope: Scope, binding?: Binding, watches?: Watches) {
    this.core = core;
    this.scope = scope;
    this.binding = binding;
    this.dedicated = binding?.dedicated ? new Session() : undefined;
    this.watches = watches ?? new Watches(this.dedicated);
  }

  /** Throws only if an argument cannot be made a string. */
  build(spec: CommandSpec, args: unknown[], shaper: Shaper, script?: Script, prefix = this.core.prefix): Request {
    const { core } = this;
    const request = new Request(spec, toArguments(spec, args, prefix), this.scope);
    request.shaper = shaper;
    locate(request, core.standalone);
    if (!spec.singleKey && spec.name.startsWith('eval') && request.args.length > 0) this.#attachScript(request, script);
    return request;
  }

  #attachScript(request: Request, defined: Script | undefined): void {
    const { scripts } = this.core;
    const first = request.args[0] as Bytes;
    if (!request.spec.name.includes('sha')) {
      scripts.keep(first, false);
      return;
    }
    const script = defined ?? scripts.find(first);
    if (script) request.travel().script = script;
    if (script?.readOnly) request.write = false;
  }

  /** Sends a request whose `resolve` and `reject` are set. */
  send(request: Request, grouping: Grouping = this): void {
    const stateful = grouping.queued !== undefined || STATEFUL[request.spec.id] === 1;
    if (stateful && this.#keepState(request, grouping)) return;
    const engine = this.#closed ? undefined : this.core.engine();
    if (engine === undefined) {
      request.fail(closedError());
      return;
    }
    if (isTraced()) for (const each of new Set([...request.commands, request])) this.#trace(each, request, engine);
    if (this.scope.commandTimeout > 0) engine.deadlines.watch(request, this.scope.commandTimeout);
    if (engine.serving) this.#dispatch(engine, request);
    else engine.defer(() => request.settled || this.#dispatch(engine, request));
  }

  /** A transaction's commands have been answered QUEUED, which is also what ioredis traces. */
  #trace(command: Request, whole: Request, { topology }: Engine): void {
    const traced = command === whole ? whole : new Request(command.spec, command.args, this.scope);
    traced.slot = whole.slot;
    trace(traced, topology);
    if (traced !== whole) traced.succeed('QUEUED');
  }

  /** Handles MULTI, SELECT and their kin. Returns false if the request is to be sent after all. */
  #keepState(request: Request, grouping: Grouping): boolean {
    const { id } = request.spec;
    const { queued } = grouping;
    if (id === EXEC && queued) {
      grouping.queued = undefined;
      request.travel().parts = queued;
      request.write = queued.some(({ write }) => write);
      request.slot = this.core.standalone ? 0 : -1;
      assignKeys(request, [...new Set(queued.flatMap(({ keys }) => keys))], this.core.standalone);
      return false;
    }
    if (id === MULTI && !queued) {
      grouping.queued = [];
      request.succeed('OK');
    } else if (id === DISCARD && queued) {
      grouping.queued = undefined;
      const unwatch = new Request(specOf('unwatch'), [], this.scope);
      this.send(unwatch, grouping);
      request.succeed('OK');
    } else if (id === MULTI) {
      request.fail(replyError('ERR MULTI calls can not be nested'));
    } else if (id === EXEC || id === DISCARD) {
      request.fail(replyError(`ERR ${request.spec.name.toUpperCase()} without MULTI`));
    } else if (queued) {
      queued.push(request);
      request.succeed('QUEUED');
    } else if (id === SELECT && !this.core.standalone) {
      return false;
    } else {
      const work = id === SELECT ? this.core.select(request.args) : this.binding ? this.close() : this.core.close();
      work.then(
        () => request.succeed('OK'),
        (error) => request.fail(toError(error)),
      );
    }
    return true;
  }

  #dispatch(engine: Engine, request: Request): void {
    if (this.#behindBlocked?.push(request)) return;
    request.stamp();
    const { spec, journey } = request;
    if (journey?.parts)
      this.watches.guard(request, request.key === undefined ? -1 : engine.topology.slotOf(request.key));
    const refusal =
      (this.binding && this.#bind(engine, request)) ?? (journey?.parts && this.#checkParts(journey.parts));
    if (refusal) {
      request.fail(refusal);
    } else if (runSpecial(engine, request, this)) {
      // It is under way.
    } else if (request.slot !== SEVERAL_SLOTS) {
      if (this.dedicated || spec.mayBlock || spec.id === WATCH) this.#giveConnection(engine, request);
      engine.submit(request);
    } else if (this.dedicated) {
      request.fail(crossSlotError(request.title, request.keys));
    } else {
      runAcrossSlots(engine, request, this.core.prefix);
    }
  }

  #checkParts(parts: Request[]): Error | undefined {
    const { standalone } = this.core;
    const misfit = parts.find(({ spec, args }) => {
      if (!isSpecial(spec)) return spec.id === WATCH || STATEFUL[spec.id] === 1;
      if (spec.name === 'client') return /^(reply|tracking|caching)$/i.test(args[0] ?? '');
      return spec.name !== 'unwatch' && !(standalone && ONE_NODE_FORMS.has(spec.name));
    });
    return (
      misfit && new FallbackError('INVALID_VALUE', `${misfit.title} cannot be part of a transaction. Nothing was sent.`)
    );
  }

  /** Holds the request to the handle's slot. */
  #bind({ topology }: Engine, request: Request): Error | undefined {
    const binding = this.binding as Binding;
    // One connection can follow only one slot.
    if (binding.dedicated && request.key !== undefined && !this.core.standalone) binding.slot ??= slotOf(request.key);
    const stray = binding.slot === undefined ? undefined : request.keys.find((key) => slotOf(key) !== binding.slot);
    if (stray !== undefined) {
      const message = `CROSSSLOT This handle is bound to slot ${binding.slot}, but ${quote(stray)} is in slot ${slotOf(stray)}.`;
      return new FallbackError('CROSSSLOT', message, { slot: binding.slot });
    }
    if (request.slot !== -1 || (binding.slot === undefined && !binding.dedicated)) return undefined;
    const anyMaster = (): number => topology.owners.findIndex((owner) => owner?.usable);
    request.slot = this.core.standalone ? 0 : (binding.slot ?? Math.max(anyMaster(), 0));
    return undefined;
  }

  #giveConnection(engine: Engine, request: Request): void {
    const { dedicated } = this;
    const blocking = isBlocking(request.spec, request.args) || (dedicated && request.spec.name.startsWith('wait'));
    if (request.spec.id === WATCH && request.key !== undefined) this.watches.watch(request);
    if (!dedicated && !blocking) return;
    const session = dedicated ?? new Session();
    Object.assign(request.travel(), { session, blocking: Boolean(blocking) });
    if (blocking && dedicated) this.#behindBlocked = [];
    if (!blocking) this.#underWay++;
    onSettled(request, () => {
      if (!blocking) this.#underWay--;
      if (!dedicated) session.release();
      // A blocked command that timed out must not go on to take an element that nobody will get.
      else if (blocking) this.#unblock(engine, dedicated);
      if (this.#closed && this.#underWay === 0) this.watches.close();
    });
  }

  #unblock(engine: Engine, session: Session): void {
    session.interrupt();
    const waiting = this.#behindBlocked ?? [];
    this.#behindBlocked = undefined;
    for (const request of waiting) {
      if (this.#closed) request.fail(closedError());
      else if (!request.settled) this.#dispatch(engine, request);
    }
  }

  /** Calls that are under way finish first, except one that is blocked. */
  async close(): Promise<void> {
    const engine = this.core.currentEngine;
    this.#closed = true;
    if (engine && !engine.serving) await engine.started;
    if (this.#underWay === 0) this.watches.close();
  }
}
