import type { Bytes } from '../../commands/bytes.js';
import { replyError } from '../../commands/reply.js';
import { closedError, Request, type Scope, type Shaper } from '../../commands/request.js';
import type { Script } from '../../commands/script.js';
import { slotOf } from '../../commands/slot.js';
import { type CommandSpec, isBlocking, specOf } from '../../commands/table.js';
import { Session, SessionLease } from '../../connection/session.js';
import { FallbackError, quote, toError } from '../../errors.js';
import type { Dispatcher } from '../../fallback/dispatcher.js';
import { loadInterpreter } from '../../local/scripts/interpreter.js';
import { crossSlotError, runAcrossSlots } from '../across-slots/cross-slot.js';
import type { Lifecycle } from '../lifecycle.js';
import { isTraced, trace } from '../reporting/tracing.js';
import { encodeArguments, locate, SEVERAL_SLOTS, toArguments } from './arguments.js';
import { limitBlocking } from './blocking-timeout.js';
import { prepareOtherDatabases, runSpecial } from './special-commands.js';
import { checkParts, type Grouping, needsCheck, sealTransaction } from './transactions.js';
import { onSettled, Watches } from './watches.js';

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

/** Whether a transaction may hold the command without any effect on the handle. */
export function isStateless({ spec }: Request): boolean {
  return STATEFUL[spec.id] !== 1;
}

/** One way into a client: the client itself, a view or a bound handle. Turns calls into requests for the dispatcher. */
export class Handle implements Grouping {
  readonly lifecycle: Lifecycle;
  readonly scope: Scope;
  readonly binding: Binding | undefined;
  readonly dedicated: Session | undefined;
  readonly watches: Watches;
  queued: Request[] | undefined;
  /** Calls that wait behind a flush, or behind a command that blocks the dedicated connection. */
  #held: Request[] | undefined;
  #underWay = 0;
  #closed = false;

  constructor(lifecycle: Lifecycle, scope: Scope, binding?: Binding, watches?: Watches) {
    this.lifecycle = lifecycle;
    this.scope = scope;
    this.binding = binding;
    this.dedicated = binding?.dedicated ? new Session() : undefined;
    this.watches = watches ?? new Watches(this.dedicated);
    if (scope.scripts === 'local' && scope.fallback) loadInterpreter();
  }

  /** Throws only if an argument cannot be made a string. */
  build(spec: CommandSpec, args: unknown[], shaper: Shaper, script?: Script): Request {
    return this.#create(spec, toArguments(spec, args, this.lifecycle.prefix), shaper, script);
  }

  /** For the arguments of a `Command`, which have been transformed and prefixed. */
  rebuild(spec: CommandSpec, args: unknown[], shaper: Shaper, script?: Script): Request {
    return this.#create(spec, encodeArguments([...args]), shaper, script);
  }

  #create(spec: CommandSpec, args: Bytes[], shaper: Shaper, script: Script | undefined): Request {
    const request = new Request(spec, args, this.scope);
    request.shaper = shaper;
    locate(request, this.lifecycle.standalone);
    if (!spec.singleKey && spec.name.startsWith('eval') && request.args.length > 0) this.#attachScript(request, script);
    return request;
  }

  #attachScript(request: Request, defined: Script | undefined): void {
    const { scripts } = this.lifecycle;
    const first = request.args[0] as Bytes;
    if (!request.spec.name.includes('sha')) {
      scripts.keep(first, false);
      return;
    }
    const script = defined ?? scripts.find(first);
    if (script) request.body = { kind: 'script', script };
    if (script?.readOnly) request.write = false;
  }

  /** Sends a request whose `resolve` and `reject` are set. */
  send(request: Request, grouping: Grouping = this): void {
    if (grouping.queued !== undefined && request.spec.id === EXEC) {
      sealTransaction(request, grouping.queued, this.lifecycle.standalone);
      grouping.queued = undefined;
    }
    if (isTraced()) trace(request, this.lifecycle);
    const stateful = grouping.queued !== undefined || STATEFUL[request.spec.id] === 1;
    if (stateful && this.#keepState(request, grouping)) return;
    const dispatcher = this.#closed ? undefined : this.lifecycle.dispatcher();
    if (dispatcher === undefined) {
      request.fail(this.lifecycle.refusal());
      return;
    }
    if (this.scope.commandTimeout > 0) dispatcher.commandTimeouts.watch(request, this.scope.commandTimeout);
    if (request.spec.mayBlock) limitBlocking(request, this.lifecycle.settings.routing.connection);
    if (dispatcher.serving) this.#dispatch(dispatcher, request);
    else dispatcher.defer(() => request.settled || this.#dispatch(dispatcher, request));
  }

  /** Handles MULTI, SELECT and their kin. Returns false if the request is to be sent after all. */
  #keepState(request: Request, grouping: Grouping): boolean {
    const { id } = request.spec;
    const { queued } = grouping;
    if (request.parts) return false;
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
    } else if (queued && id !== QUIT) {
      queued.push(request);
      request.succeed('QUEUED');
    } else if (id === SELECT && !this.lifecycle.standalone) {
      return false;
    } else {
      const work =
        id === SELECT ? this.lifecycle.select(request.args) : this.binding ? this.close() : this.lifecycle.close();
      work.then(
        () => request.succeed('OK'),
        (error) => request.fail(toError(error)),
      );
    }
    return true;
  }

  #dispatch(dispatcher: Dispatcher, request: Request): void {
    if (this.#held?.push(request)) return;
    request.takeTurn();
    const { spec, parts } = request;
    if (parts)
      this.watches.guard(request, request.key === undefined ? -1 : dispatcher.topology.slotOf(request.key), dispatcher);
    const refusal =
      (this.binding && this.#bind(dispatcher, request)) ??
      (parts?.some(needsCheck)
        ? (checkParts(parts, this.lifecycle.standalone) ?? prepareOtherDatabases(dispatcher, request, this.lifecycle))
        : undefined);
    if (refusal) {
      request.fail(refusal);
    } else if (runSpecial(dispatcher, request, this)) {
      // It is under way.
    } else if (request.slot !== SEVERAL_SLOTS) {
      this.watches.keepFresh(request);
      if (this.dedicated || spec.mayBlock || spec.id === WATCH) this.#giveConnection(dispatcher, request);
      dispatcher.submit(request);
    } else if (this.dedicated) {
      request.fail(crossSlotError(request.title, request.keys));
    } else {
      runAcrossSlots(dispatcher, request, this.lifecycle.prefix, this.watches);
    }
  }

  /** Holds the request to the handle's slot. */
  #bind({ topology }: Dispatcher, request: Request): Error | undefined {
    const binding = this.binding as Binding;
    // One connection can follow only one slot.
    if (binding.dedicated && request.key !== undefined && !this.lifecycle.standalone)
      binding.slot ??= slotOf(request.key);
    const stray = binding.slot === undefined ? undefined : request.keys.find((key) => slotOf(key) !== binding.slot);
    if (stray !== undefined) {
      const message = `CROSSSLOT This handle is bound to slot ${binding.slot}, but ${quote(stray)} is in slot ${slotOf(stray)}.`;
      return new FallbackError('CROSSSLOT', message, { slot: binding.slot });
    }
    if (request.slot !== -1 || (binding.slot === undefined && !binding.dedicated)) return undefined;
    const anyMaster = (): number => topology.owners.findIndex((owner) => owner?.usable);
    request.slot = this.lifecycle.standalone ? 0 : (binding.slot ?? Math.max(anyMaster(), 0));
    return undefined;
  }

  #giveConnection(dispatcher: Dispatcher, request: Request): void {
    const { dedicated } = this;
    const blocking = isBlocking(request.spec, request.args) || (dedicated && request.spec.name.startsWith('wait'));
    if (request.spec.id === WATCH && request.key !== undefined) this.watches.watch(request);
    if (!dedicated && !blocking) return;
    const session = dedicated ?? new Session();
    request.lease = new SessionLease(session, blocking ? 'blocking' : (request.lease?.use ?? 'plain'));
    if (blocking && dedicated) this.hold();
    if (!blocking) this.#underWay++;
    onSettled(request, () => {
      if (!blocking) this.#underWay--;
      if (!dedicated) session.release();
      if (dedicated && blocking) {
        // A blocked command that timed out must not go on to take an element that nobody will get.
        dedicated.interrupt();
        this.resume(dispatcher);
      }
      if (this.#closed && this.#underWay === 0) this.watches.close();
    });
  }

  /** Keeps later calls back, in order, until `resume`. */
  hold(): void {
    this.#held = [];
  }

  resume(dispatcher: Dispatcher): void {
    const waiting = this.#held ?? [];
    this.#held = undefined;
    for (const request of waiting) {
      if (this.#closed) request.fail(closedError());
      else if (!request.settled) this.#dispatch(dispatcher, request);
    }
  }

  /** Calls that are under way finish first, except one that is blocked. */
  async close(): Promise<void> {
    const dispatcher = this.lifecycle.currentDispatcher;
    this.#closed = true;
    if (dispatcher && !dispatcher.serving) await dispatcher.started;
    if (this.#underWay === 0) this.watches.close();
  }
}
