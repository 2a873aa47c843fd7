import { Command, type Redis as Ioredis } from 'ioredis';
import { toText } from '../commands/bytes.js';
import { toError } from '../errors.js';
import type { ReadPicker } from '../routing/router.js';
import type { Node } from '../routing/topology/node.js';
import type { ClusterOptions } from './options/options.js';

/** Honours a function given as ioredis's `scaleReads`, which chooses among connections. */
export function toReadPicker(
  scaleReads: ClusterOptions['scaleReads'],
  connectionTo: (node: Node) => Ioredis,
  onError: (error: Error) => void,
): ReadPicker | undefined {
  if (typeof scaleReads !== 'function') return undefined;
  return (nodes, { spec, args }) => {
    const connections = nodes.map(connectionTo);
    try {
      const chosen = [scaleReads(connections, new Command(spec.name, args.map(toText)))].flat();
      return nodes[connections.indexOf(chosen[Math.floor(Math.random() * chosen.length)])];
    } catch (error) {
      onError(toError(error));
      return undefined;
    }
  };
}
