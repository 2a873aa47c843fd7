import { closedError, Request } from '../../commands/request.js';
import { scriptOf } from '../../commands/script.js';
import { toError } from '../../errors.js';
import type { Node } from '../../routing/topology/node.js';
import type { Topology } from '../../routing/topology/topology.js';
import { now } from '../../time/clock.js';
import { MARK_PREFIX, scratchKey } from './marks.js';
import { refusalOf, withoutArguments } from './refusals.js';

/** Runs each command that replay relies on, on a key that does not exist, so that nothing is written. */
const TRIAL = scriptOf(`
for _, command in ipairs({{'GET'}, {'PTTL'}, {'DEL'}, {'PEXPIRE', '1'}, {'SET', '', 'XX'}}) do
  local reply = redis.pcall(command[1], KEYS[1], unpack(command, 2))
  if type(reply) == 'table' and reply.err then return {err = reply.err .. ' (' .. command[1] .. ')'} end
end
`);

/** How soon a master that refused is asked again, so that mending the set-up clears the problem. */
const RETRY = 2000;

/** Finds out, before any outage, whether each master would take a replay, and says so while one would not. */
export class RightsCheck {
  readonly #topology: Topology;
  /** When each master is next to be asked. */
  readonly #due = new Map<Node, number>();
  /** The masters whose standing problem a replay found. It may rest on more than the trial covers. */
  readonly #refusingReplay = new Set<Node>();

  constructor(topology: Topology) {
    this.#topology = topology;
  }

  /** Asks the masters that are new, or that refused some time ago. */
  run(): void {
    const { masters } = this.#topology;
    for (const node of this.#due.keys()) {
      if (masters.includes(node)) continue;
      this.#due.delete(node);
      this.#refusingReplay.delete(node);
      this.#clear(node);
    }
    for (const node of masters) if (node.usable && (this.#due.get(node) ?? 0) <= now()) void this.#ask(node);
  }

  async #ask(node: Node): Promise<void> {
    const slot = this.#topology.owners.indexOf(node);
    if (slot < 0) return;
    this.#due.set(node, Infinity);
    // A server may hang up on a command that it does not like, which must not cost the app's calls their link.
    const link = await node.openLink().catch(() => undefined);
    try {
      // The first goes as EVAL, and the second as EVALSHA.
      for (let turn = 0; turn < 2; turn++) await link?.run(Request.script(TRIAL, [scratchKey(slot)], [], slot));
      if (!link) this.#due.set(node, now() + 15 * RETRY);
      else if (!this.#refusingReplay.has(node)) this.#clear(node);
    } catch (thrown) {
      const error = toError(thrown);
      const isMistake = refusalOf(error) === 'set-up';
      if (isMistake) this.#raise(node, error);
      this.#due.set(node, now() + (isMistake ? RETRY : 15 * RETRY));
    }
    link?.close(closedError());
  }

  onRefused(node: Node, error: Error): void {
    this.#refusingReplay.add(node);
    this.#raise(node, error);
  }

  onReplayed(node: Node): void {
    if (this.#refusingReplay.delete(node)) this.#clear(node);
  }

  #raise({ address }: Node, cause: Error): void {
    const message =
      `${address} does not allow pending writes to be replayed: ${withoutArguments(cause.message)}. ` +
      `Allow EVAL, EVALSHA, the keys ${MARK_PREFIX}* and the commands that "redis-cluster-fallback doctor" lists, ` +
      'or set fallback to false.';
    this.#topology.problems.raise(`replay ${address}`, new Error(message));
  }

  #clear({ address }: Node): void {
    this.#topology.problems.clear(`replay ${address}`);
  }
}
