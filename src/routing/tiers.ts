import type { Reply } from '../commands/reply.js';
import type { Request, Source } from '../commands/request.js';
import type { Node } from './topology/node.js';

/** What the router needs from the tiers above it. */
export interface Tiers {
  /** By slot: not zero while its requests belong to the local tier. */
  readonly diverted: Uint8Array;
  divert(request: Request): void;
  /** `shared` is the node on whose shared link it will travel: a `call` on it now goes just ahead. */
  beforeSend(request: Request, shared?: Node): void;
  /** It has been handed to the node's shared link. */
  afterSend?(request: Request, node: Node): void;
  /** A write with an attachment is no longer in flight, whatever became of it. */
  onAnswered(request: Request): void;
  /** Redis's last word on a request, just before the caller gets it. */
  onReply(request: Request, reply: Reply, source: Source): void;
  /** Whether the local tier can take over a write, whether or not Redis ran it. */
  canTakeOver(request: Request): boolean;
  /** Whether a request without keys is to wait, with the first slot's, for a master to return. */
  holdsKeyless(request: Request): boolean;
  /** The sentence of an error that says which option would have spared the caller. */
  adviceOn(trouble: 'unreachable' | 'in doubt', request: Request): string;
  /** A write left and got no reply. */
  onDoubt(request: Request): void;
}
