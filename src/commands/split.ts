import type { Reply } from './reply.js';

/** How a command whose keys lie in several slots is cut up and put together again. */
export interface Splitter {
  /** Arguments per key. */
  readonly stride: number;
  /** Folds one part's reply into the total. `positions` says where the part's keys stood in the caller's list. */
  merge(total: Reply | undefined, reply: Reply, positions: number[]): Reply;
}

const sum: Splitter = { stride: 1, merge: (total, reply) => Number(total ?? 0) + Number(reply) };

const inOrder: Splitter = {
  stride: 1,
  merge(total, reply, positions) {
    const values = (total ?? []) as Reply[];
    for (let index = 0; index < positions.length; index++) {
      values[positions[index] as number] = (reply as Reply[])[index] as Reply;
    }
    return values;
  },
};

export const SPLITTERS: ReadonlyMap<string, Splitter> = new Map([
  ['mget', inOrder],
  ['mset', { stride: 2, merge: (_total, reply) => reply }],
  ['del', sum],
  ['unlink', sum],
  ['exists', sum],
  ['touch', sum],
]);
