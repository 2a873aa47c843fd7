import { type Bytes, detachValues } from '../../commands/bytes.js';
import type { Reply } from '../../commands/reply.js';
import { ignore, type Request, type Source } from '../../commands/request.js';
import { isScript } from '../../commands/script.js';
import { isExclusive } from '../../commands/table.js';
import { isError } from '../../errors.js';
import { type Context, execute, type LocalCommand, localCommand } from '../../local/commands/table.js';
import { Entry } from '../../local/entry.js';
import type { Memory } from '../../local/memory.js';
import type { Node } from '../../routing/topology/node.js';
import { now, wallClockShift } from '../../time/clock.js';
import { localCommandOf } from '../local-support.js';
import type { MemorySettings } from '../settings.js';
import { FieldTtls } from './field-ttls.js';

/** Others may change a TTL without changing the value, so a string's is asked for again about this often. */
const TTL_REFRESH = 8000;
/** A replica lags, so its answer does not replace what we learned this recently. */
const REPLICA_LAG = 1000;
/** Uses of a key within one such span count as one. */
const MOMENT = 1024;
const WIPES = new Set(['flushall', 'flushdb', 'swapdb']);
const TTL_READS = new Set(['ttl', 'pttl', 'expiretime', 'pexpiretime'].flatMap((name) => [name, `h${name}`]));
/** Commands whose arguments are all keys, or keys and values. */
const KEY_LISTS = new Set(['mget', 'mset', 'msetnx', 'del', 'unlink', 'exists', 'touch']);
/** These make their own copy of the value, and keep no other argument. */
const ASSIGNMENTS = new Set(['set', 'setex', 'psetex', 'setnx', 'getset'].map(localCommand));
const SET = localCommand('set') as LocalCommand;
const DEL = localCommand('del') as LocalCommand;

/** Keeps the memory tier in step with what Redis says, and with `serveReads` answers from it. */
export class Remembering {
  readonly fieldTtls: FieldTtls;
  readonly #memory: Memory;
  readonly #settings: MemorySettings;
  /** The time of the latest batch. It saves reading the clock for each command, and only steers when to ask for TTLs. */
  #recently = now();
  #wallOffset = 0;
  readonly #lackingTtl: Entry[] = [];

  constructor(memory: Memory, settings: MemorySettings, report: (source: string, error: Error) => void) {
    this.fieldTtls = new FieldTtls(memory, (error) => report('fieldTtls', error));
    this.#memory = memory;
    this.#settings = settings;
  }

  /** Called about once a second. */
  tick(): void {
    this.#recently = now();
    this.#wallOffset = wallClockShift();
  }

  /**
   * Decides whether a PTTL travels with each request. It costs Redis little, and the caller no round trip.
   *
   * Most entries are in no cache of the processor. In short loops over a whole batch it fetches many at once, which
   * makes a fifth more calls a second than looking each one up as it is sent.
   */
  beforeWrite(batch: readonly Request[]): void {
    const memory = this.#memory;
    for (let index = 0; index < batch.length; index++) {
      const request = batch[index] as Request;
      const { key } = request;
      const teaches = key !== undefined && mayTeach(request);
      const entry = teaches ? memory.peek(key) : undefined;
      request.withTtl = teaches && entry === undefined;
      // An entry made now spares the reply a second search.
      request.remembered = teaches ? (entry ?? memory.create(key)) : undefined;
    }
    for (let index = 0; index < batch.length; index++) {
      const request = batch[index] as Request;
      const entry = request.remembered as Entry | undefined;
      if (entry?.known) request.withTtl = this.#needsTtl(entry, request.write);
      if (request.withTtl && localCommandOf(request.spec)?.fixesDeadline(request.args)) request.withTtl = false;
    }
  }

  #needsTtl(entry: Entry, write: boolean): boolean {
    const isString = entry.type === 'string';
    if (isString && Math.floor(entry.learnedAt / TTL_REFRESH) !== Math.floor(this.#recently / TTL_REFRESH)) return true;
    if (!(entry.deadline > this.#recently) || (write && entry.absent)) return true;
    return this.#settings.serveReads && !write && entry.trackingLink === 0;
  }

  onReply(request: Request, reply: Reply, link: Source): void {
    const { parts } = request;
    if (parts === undefined) {
      this.#learn(request, reply, link);
    } else if (Array.isArray(reply)) {
      for (let index = 0; index < parts.length; index++)
        this.#learn(parts[index] as Request, reply[index] as Reply, link);
    }
    // Not before now, since a later command of a transaction may have set the TTL.
    while (this.#lackingTtl.length > 0) this.#learnTtlLater(this.#lackingTtl.pop() as Entry, link);
  }

  #learn(request: Request, reply: Reply, link: Source): void {
    const { key, spec, args } = request;
    if (key === undefined) {
      if (WIPES.has(spec.name)) this.#memory.clear();
      return;
    }
    const command = localCommandOf(spec);
    if (isError(reply)) {
      if (request.write || command) this.#forget(request);
    } else if (command?.learn !== undefined && request.severalKeys === undefined) {
      this.#learnKey(command, key, args, reply, link, request);
    } else if (command && KEY_LISTS.has(command.name)) {
      this.#learnEach(command, request, reply, link);
    } else if (request.write) {
      this.#forget(request);
    }
  }

  #learnEach(command: LocalCommand, request: Request, reply: Reply, link: Source): void {
    const { args } = request;
    const { name } = command;
    for (let index = 0; index < args.length; index += name.startsWith('mset') ? 2 : 1) {
      const key = args[index] as Bytes;
      if (name === 'mget') this.#learnKey(command, key, [key], (reply as Reply[])[index] ?? null, link);
      else if (name === 'mset') this.#learnKey(SET, key, [key, args[index + 1] as Bytes], 'OK', link);
      else if (name === 'del' || name === 'unlink') this.#learnKey(DEL, key, [key], 1, link);
      // EXISTS and TOUCH say how many of their keys exist, but not which.
      else if (request.write || reply !== args.length) this.#memory.forget(key);
    }
  }

  #learnKey(command: LocalCommand, key: Bytes, args: Bytes[], reply: Reply, link: Source, request?: Request): void {
    const memory = this.#memory;
    const { sentAt, peer } = link;
    const held = request?.remembered;
    const entry = held instanceof Entry && memory.holds(held) ? held : (memory.peek(key) ?? new Entry(key));
    if (peer.role === 'replica' && entry.known && sentAt - entry.learnedAt < REPLICA_LAG) return;

    if (typeof reply === 'object' && Buffer.isBuffer(reply) && !memory.isWorthCopying(entry, reply.length, sentAt)) {
      memory.forget(key);
      return;
    }

    const justUsed = Math.floor(entry.learnedAt / MOMENT) === Math.floor(sentAt / MOMENT);
    // Redis reports changes only to keys that were read on the link, and only once.
    const tracked = !command.write && link.tracking;
    if ((tracked && entry.trackingLink !== link.id) || sentAt - entry.learnedAt > this.#settings.maxAge) entry.reset();
    entry.trackingLink = tracked ? link.id : 0;
    entry.generation = 0;
    if (args.length > 1 && !ASSIGNMENTS.has(command)) detachValues(args);
    command.learn?.(entry, args, reply, sentAt, this.#wallOffset);
    if (request?.withTtl) applyTtl(entry, link.ttl, sentAt);
    else if (entry.known && Number.isNaN(entry.deadline)) this.#lackingTtl.push(entry);
    if (justUsed) memory.putAgain(entry);
    else memory.put(entry);
    if (request) this.fieldTtls.afterLearning(request, link);
    this.#recently = sentAt;
  }

  #learnTtlLater(entry: Entry, link: Source): void {
    if (!entry.known || !Number.isNaN(entry.deadline)) return;
    const askedAt = now();
    const { learnedAt } = entry;
    link.call('pttl', entry.key).then((ttl) => {
      const unchanged = entry.learnedAt === learnedAt && entry.generation === 0 && Number.isNaN(entry.deadline);
      if (!unchanged || !this.#memory.holds(entry)) return;
      applyTtl(entry, ttl, askedAt);
      this.#memory.put(entry);
    }, ignore);
  }

  /** What the local tier can redo or estimate stays. After anything else, the old value is no guide. */
  onDoubt(request: Request): void {
    for (const part of request.commands) {
      if (WIPES.has(part.spec.name)) this.#memory.clear();
      else if (part.write && (!localCommand(part.spec.name) || isExclusive(part.spec, part.args))) this.#forget(part);
    }
  }

  #forget({ keys, spec, scope }: Request): void {
    // `ScriptKeys` reads these again. Until then, the last count that a limiter was seen to have is better than none.
    const reread = scope.scripts === 'local' && isScript(spec);
    for (const key of keys) {
      const entry = this.#memory.peek(key);
      if (entry && reread) entry.trackingLink = 0;
      else this.#memory.forget(key);
    }
  }

  /** Answers a read if Redis has promised, on the link with this id, to say when its key changes. */
  serve(request: Request, { trackingLink, server }: Node): boolean {
    const entry = this.#memory.get(request.key as Bytes);
    const command = localCommandOf(request.spec);
    // No invalidation comes when an absent key's slot moves, so misses are not served.
    if (entry === undefined || entry.trackingLink !== trackingLink || !entry.visible || !command) return false;
    const deadline = entry.firstDeadline;
    const time = deadline === Number.POSITIVE_INFINITY ? this.#recently : now();
    if (!(deadline > time) || TTL_READS.has(command.name)) return false;
    const context: Context = { now: time, wallOffset: 0, strict: true, server, entry: () => entry, operations: [] };
    let reply: Reply;
    try {
      reply = execute(command, request.args, context);
    } catch {
      return false;
    }
    if (entry.whole) entry.learnedAt = this.#recently;
    request.succeed(reply);
    return true;
  }
}

function mayTeach({ spec, severalKeys, asking }: Request): boolean {
  return localCommandOf(spec)?.learn !== undefined && severalKeys === undefined && !asking;
}

/** The key may have changed between the command and its PTTL, and then nothing is known. */
function applyTtl(entry: Entry, ttl: Reply, sentAt: number): void {
  if (typeof ttl !== 'number') return;
  if (ttl === -2) {
    entry.markAbsent();
    entry.learnedAt = sentAt;
  } else if (entry.absent) entry.reset();
  else if (entry.known) entry.deadline = ttl < 0 ? Number.POSITIVE_INFINITY : sentAt + ttl;
}
