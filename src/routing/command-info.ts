import type { Bytes } from '../commands/bytes.js';
import { isFinalReply } from '../commands/failure.js';
import type { Reply } from '../commands/reply.js';
import type { Request } from '../commands/request.js';
import { now } from '../time/clock.js';
import type { Topology } from './topology/topology.js';

/** One entry of COMMAND INFO. Positions count the command's name as 0, and a negative one counts from the end. */
type InfoReply = [
  name: Bytes,
  arity: number,
  flags: Bytes[],
  firstKey: number,
  lastKey: number,
  step: number,
  categories?: Reply,
  tips?: Reply,
  keySpecs?: Reply,
  subcommands?: InfoReply[],
];

/** `call` takes any name, so the list needs a bound. */
const MAX_NAMES = 4096;
/** A module may be loaded, or a right granted, while we run. */
const ASK_AGAIN_AFTER = 60_000;

/** Learns from the server which keys a command has and whether it writes, for those that ioredis does not know. */
export class CommandInfo {
  readonly #topology: Topology;
  /** A number is the time at which the server had nothing to say. */
  readonly #known = new Map<string, InfoReply | number | Promise<void>>();

  constructor(topology: Topology) {
    this.#topology = topology;
  }

  /** Corrects the request. Returns a promise if that has to wait for the server. It never rejects. */
  describe(request: Request): Promise<void> | undefined {
    const { name } = request.spec;
    let known = this.#known.get(name);
    if (known === undefined || (typeof known === 'number' && now() - known > ASK_AGAIN_AFTER)) known = this.#ask(name);
    if (known instanceof Promise) return known.then(() => this.#apply(request));
    this.#apply(request);
    return undefined;
  }

  /** Several nodes are asked, so that a silent one holds nothing up. */
  #ask(name: string): Promise<void> | undefined {
    const { masters, nodes: all } = this.#topology;
    const nodes = [...new Set([...masters, ...all.values()])].filter(({ usable }) => usable).slice(0, 3);
    if (nodes.length === 0 || !/^[!-~]+$/.test(name)) return undefined;
    if (this.#known.size >= MAX_NAMES) this.#known.clear();
    const answers = nodes.map((node) =>
      node.askAside('command', 'info', name).catch((error) => (isFinalReply(error) ? null : Promise.reject(error))),
    );
    const asking = Promise.any(answers).then(
      (reply) => {
        const entry = Array.isArray(reply) ? reply[0] : undefined;
        this.#known.set(name, Array.isArray(entry) && Array.isArray(entry[2]) ? (entry as InfoReply) : now());
      },
      // The question itself may be what the server hangs up on.
      () => void this.#known.set(name, now()),
    );
    this.#known.set(name, asking);
    return asking;
  }

  #apply(request: Request): void {
    const { spec, args } = request;
    const known = this.#known.get(spec.name);
    if (!Array.isArray(known)) return;
    const subcommand = `${spec.name}|${args[0]}`.toLowerCase();
    const [, , flags, first, last, step] = known[9]?.find(([name]) => name.toLowerCase() === subcommand) ?? known;
    const readOnly = flags.includes('readonly');
    request.write = !readOnly;
    const movable = flags.includes('movablekeys');
    // A replica may answer only if we can tell that none of the keys has a pending write.
    request.spec = { ...spec, write: !readOnly, servedByReplicas: readOnly && !movable };
    // Where the keys depend on the arguments, the first stays our guess, and Redis redirects a wrong one.
    if (first < 1 && movable) return;

    const end = last < 0 ? args.length + 1 + last : last;
    const keys = first < 1 ? [] : args.slice(first - 1, end).filter((_, index) => index % step === 0);
    const { settings } = this.#topology;
    request.key = keys[0];
    request.severalKeys = keys.length > 1 ? keys : undefined;
    if (request.key !== undefined) request.slot = this.#topology.slotOf(request.key);
    else if (!settings.standalone && !request.lease) request.slot = -1;
  }
}
