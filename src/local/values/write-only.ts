// Two kinds of value that the local tier writes and never reads. Each holds only what its writes' replies need.
import { ListValue } from './list.js';
import { SetValue } from './members.js';

abstract class WrittenValue {
  readonly whole = false;
  /** The key exists, and that is all that can be counted. */
  readonly count = 1;
  readonly estimateCount = 0;
}

export interface StreamId {
  time: bigint;
  sequence: bigint;
}

export class StreamValue extends WrittenValue {
  readonly type = 'stream';
  /** The ids of the latest entries that were added here and not trimmed. */
  readonly ids = new ListValue(false);
  lastId: StreamId = { time: 0n, sequence: 0n };

  get size(): number {
    return 160 + this.ids.size;
  }
}

export class HyperLogLogValue extends WrittenValue {
  readonly type = 'hyperloglog';
  /** The elements that were added here. */
  readonly elements = new SetValue(true);

  get size(): number {
    return 64 + this.elements.size;
  }
}
