import type { Bytes } from '../../commands/bytes.js';
import { isFinalReply } from '../../commands/failure.js';
import type { Reply } from '../../commands/reply.js';
import { ignore, Request, type Source } from '../../commands/request.js';
import type { Link } from '../../connection/link.js';
import { isError, toError } from '../../errors.js';
import type { Entry } from '../../local/entry.js';
import type { Memory } from '../../local/memory.js';
import type { Router } from '../../routing/router.js';
import type { Node } from '../../routing/topology/node.js';
import type { Topology } from '../../routing/topology/topology.js';
import { now } from '../../time/clock.js';
import { forEachSliced } from '../../time/pacer.js';
import { sleep } from '../../time/timers.js';
import { localCommandOf } from '../local-support.js';
import type { MemorySettings } from '../settings.js';
import { startTracking, type TrackingMode } from './start-tracking.js';

/** After a failure that was no refusal, a node is asked again this much later. */
const RETRY_AFTER = 10_000;
/** Lets a new link finish its handshake, and the slots that recover together do so. */
const REVIEW_DELAY = 20;
/** A review looks at every entry, so with many of them it comes less often, and leaves a replay its time. */
const ENTRIES_PER_MS = 500;
const REREADS_AT_ONCE = 64;
/** Every copy of an app may read a changed session again, so each keeps to this many a second. */
const REREADS_PER_TICK = 1000;

export interface TrackerParts {
  topology: Topology;
  router: Router;
  memory: Memory;
  /** By slot: not zero unless it is healthy. */
  states: Uint8Array;
}

/** How things stand with a node's latest shared link. */
type Standing = { state: 'on' | 'refused' } | { state: 'off'; until: number };

function teaches({ parts, spec }: Request): boolean {
  return parts !== undefined || localCommandOf(spec) !== undefined;
}

/**
 * Drops a remembered value when anyone else changes it. Redis reports a change once, and only to a link that has read
 * the key since the last. So a read follows each write, and what was learned on a lost link is read again.
 */
export class Tracker {
  readonly #parts: TrackerParts;
  readonly #settings: MemorySettings;
  readonly #prefixes: Set<Bytes>;
  readonly #standings = new WeakMap<Node, Standing & { link: Link }>();
  /** The ids of the links on which reports are coming. */
  readonly #reporting = new Set<number>();
  /** Keys with a read under way that makes Redis track them. */
  readonly #confirming = new Map<Bytes, { reads: number; changed: boolean }>();
  /** Slots that have changed master since the last review. */
  #moved = new Set<number>();
  #rereadsLeft = REREADS_PER_TICK;
  #reviewDue = false;
  #reviewing = false;
  #refusalTold = false;

  constructor(settings: MemorySettings, parts: TrackerParts) {
    this.#settings = settings;
    this.#prefixes = settings.trackedPrefixes;
    this.#parts = parts;
    parts.topology.startTracking = (link, node) => this.#start(link, node);
    parts.topology.on('invalidate', (keys) => this.#onInvalidate(keys));
    parts.topology.on('owners', (slots) => {
      if (this.active) for (const slot of slots) this.#moved.add(slot);
      this.review();
    });
  }

  get active(): boolean {
    return this.#settings.track || this.#prefixes.size > 0;
  }

  get #mode(): TrackingMode {
    const redirected = this.#parts.topology.dialer.protocol !== 3;
    const servesReads = this.#settings.serveReads && !redirected;
    return { redirected, optIn: !servesReads && !this.#settings.track, ownWrites: servesReads };
  }

  #hasPrefix(key: Bytes): boolean {
    for (const prefix of this.#prefixes) if (key.startsWith(prefix)) return true;
    return false;
  }

  #covers(key: Bytes): boolean {
    return this.#settings.track || this.#hasPrefix(key);
  }

  /** Returns whether every read on the link is tracked, in order with its replies. */
  async #start(link: Link, node: Node): Promise<boolean> {
    const mode = this.#mode;
    const stand = (standing: Standing): void => void this.#standings.set(node, { ...standing, link });
    stand({ state: 'off', until: 0 });
    if (this.#settings.serveReads && mode.redirected) this.#tell('memory.serveReads is off', node, 'no RESP3');
    if (!this.active && !mode.ownWrites) return false;
    try {
      await startTracking(link, node, mode, () => {
        this.#reporting.delete(link.id);
        if (!link.closed) stand({ state: 'off', until: 0 });
        this.update();
        this.review();
      });
    } catch (error) {
      const refused = isFinalReply(error);
      stand(refused ? { state: 'refused' } : { state: 'off', until: now() + RETRY_AFTER });
      if (refused) this.#tellUntracked(node, toError(error).message);
      return false;
    }
    stand({ state: 'on' });
    this.#reporting.add(link.id);
    this.review();
    return mode.ownWrites;
  }

  #tellUntracked(node: Node, why: string): void {
    const effect = 'an outage may serve a value or a session that another process has changed or deleted';
    const what = this.active
      ? `Keys are not tracked, so ${effect}. CLIENT TRACKING is off`
      : 'memory.serveReads is off';
    this.#tell(what, node, why);
  }

  #tell(what: string, { address }: Node, why: string): void {
    if (!this.#refusalTold) this.#parts.topology.report('tracking', new Error(`${what} for ${address}: ${why}`));
    this.#refusalTold = true;
  }

  /** Replaces the links that were opened without tracking, if it is wanted now. Calls wait for the new ones, in order. */
  update(): void {
    for (const node of this.active ? this.#parts.topology.nodes.values() : []) {
      const standing = this.#standings.get(node);
      if (!node.connected || !node.usable) continue;
      // The node has opened its link without asking for tracking.
      if (!standing || standing.link.closed) this.#tellUntracked(node, 'it is a proxy, or does not answer the command');
      else if (standing.state === 'off' && standing.until <= now()) node.recycle();
    }
  }

  #isOn(node: Node): boolean {
    const standing = this.#standings.get(node);
    return standing?.state === 'on' && !standing.link.closed;
  }

  /** Called about once a second. */
  tick(): void {
    this.#rereadsLeft = REREADS_PER_TICK;
    this.update();
  }

  /** Whether Redis tracks the request's keys without being asked. */
  #tracksItself({ write }: Request): boolean {
    const { optIn, redirected } = this.#mode;
    return !write && !optIn && !redirected;
  }

  afterSend(request: Request, node: Node): void {
    if (!teaches(request) || (node.connected && !this.#isOn(node)) || this.#tracksItself(request)) return;
    for (const key of request.keys) {
      if (!this.#covers(key)) continue;
      if (request.write || !this.#isReported(this.#parts.memory.peek(key))) this.#confirm(key, node);
    }
  }

  #isReported(entry: Entry | undefined): boolean {
    return entry !== undefined && this.#reporting.has(entry.reportedOn);
  }

  /** Sends a read right behind the request. */
  #confirm(key: Bytes, node: Node): void {
    const { memory } = this.#parts;
    const pending = this.#confirming.get(key) ?? { reads: 0, changed: false };
    const end = (): void => {
      if (--pending.reads === 0) this.#confirming.delete(key);
    };
    const onReply = (_request: Request, ttl: Reply, _ascii: boolean, link: Source): void => {
      end();
      const entry = memory.peek(key);
      if (!entry?.known || entry.generation !== 0 || !this.#reporting.has(link.id)) return;
      if (isError(ttl)) {
        // If the request itself was refused, it has taught nothing, and what was known before may be needed now.
        if (entry.reportedOn === 0) memory.forget(key);
      } else if (pending.changed || (ttl === -2 ? entry.visible : entry.value === null)) {
        this.#onChanged(entry);
      } else {
        entry.reportedOn = link.id;
      }
    };
    pending.reads++;
    this.#confirming.set(key, pending);
    if (this.#mode.optIn) node.call('client', 'caching', 'yes').catch(ignore);
    const read = Request.internal('pttl', [key]);
    read.carrier = { onReply, onLost: end };
    node.send(read);
  }

  /** Called when memory has learned from the reply. */
  onReply(request: Request, link: Source): void {
    if (!teaches(request)) return;
    const tracked = this.#reporting.has(link.id) && this.#tracksItself(request);
    for (const key of request.keys) {
      const entry = this.#covers(key) ? this.#parts.memory.peek(key) : undefined;
      if (!entry?.known) continue;
      if (tracked) entry.reportedOn = link.id;
      else if (request.write) entry.reportedOn = 0;
      // It came by another connection, or a report overtook it.
      if (!request.asking && this.#isOverdue(entry) && this.#drop(entry)) void this.#reread(key);
    }
  }

  #onInvalidate(keys: Bytes[] | null): void {
    const { memory, topology, states } = this.#parts;
    const { redirected, ownWrites } = this.#mode;
    if (keys === null) {
      // A replica is flushed too when it copies a master that has lost its data.
      for (const { key } of memory.entries()) if (states[topology.slotOf(key)] === 0) memory.forget(key);
      if (redirected) for (const pending of this.#confirming.values()) pending.changed = true;
      return;
    }
    for (const key of keys) {
      const pending = redirected ? this.#confirming.get(key) : undefined;
      if (pending) pending.changed = true;
      const entry = memory.peek(key);
      // An entry that is not tracked yet holds our own last write, which is what Redis is reporting.
      const ours = ownWrites && entry?.trackingLink === 0 && entry.reportedOn === 0;
      if (entry?.generation === 0 && !ours) this.#onChanged(entry);
    }
  }

  /** A session is renewed by every request, in any process. It is read again, or only the last of them would know it. */
  #onChanged(entry: Entry): void {
    const { key } = entry;
    if (this.#drop(entry) && this.#hasPrefix(key) && this.#rereadsLeft-- > 0) void this.#reread(key);
  }

  /** Returns whether it was a string, which can be read again as it was. */
  #drop({ key, value }: Entry): boolean {
    this.#parts.memory.forget(key);
    return typeof value === 'string';
  }

  async #reread(key: Bytes): Promise<void> {
    const { topology, router, states } = this.#parts;
    const slot = topology.slotOf(key);
    const owner = topology.owners[slot];
    if (!owner?.usable || states[slot] !== 0) return;
    const request = Request.internal('get', [key], slot);
    request.key = key;
    await router.ask(owner, request).catch(ignore);
  }

  /** Whether nobody would report a change to the entry, although its master could. In an outage it is all there is. */
  #isOverdue(entry: Entry): boolean {
    const { topology, states } = this.#parts;
    if (this.#isReported(entry) || this.#confirming.has(entry.key)) return false;
    const slot = topology.slotOf(entry.key);
    const owner = topology.owners[slot];
    return states[slot] === 0 && owner !== undefined && owner.usable && owner.connected && this.#isOn(owner);
  }

  /** Links or slots have changed, and changes may have gone unreported meanwhile. */
  review(): void {
    this.#reviewDue = this.active;
    if (this.#reviewDue && !this.#reviewing) void this.#review();
  }

  async #review(): Promise<void> {
    const { memory, topology } = this.#parts;
    this.#reviewing = true;
    while (this.#reviewDue) {
      await sleep(REVIEW_DELAY + memory.count / ENTRIES_PER_MS, undefined, { ref: false });
      this.#reviewDue = false;
      const strings: Bytes[] = [];
      const moved = this.#moved;
      this.#moved = new Set();
      await forEachSliced([...memory.entries()], (entry) => {
        // A key that migrates is reported, but one that is absent has nothing to migrate.
        if (moved.size > 0 && !entry.visible && moved.has(topology.slotOf(entry.key))) entry.reportedOn = 0;
        const overdue = memory.holds(entry) && entry.known && this.#covers(entry.key) && this.#isOverdue(entry);
        if (overdue && this.#drop(entry)) strings.push(entry.key);
      });
      void this.#rereadAll(strings);
    }
    this.#reviewing = false;
  }

  async #rereadAll(keys: Bytes[]): Promise<void> {
    for (let start = 0; start < keys.length; start += REREADS_AT_ONCE) {
      await Promise.all(keys.slice(start, start + REREADS_AT_ONCE).map((key) => this.#reread(key)));
    }
  }
}
