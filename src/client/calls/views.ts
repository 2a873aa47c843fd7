import type { RedisKey } from 'ioredis';
import { slotOf } from '../../commands/slot.js';
import { crossSlotError } from '../across-slots/cross-slot.js';
import { keyToBytes } from '../keys.js';
import type { Lifecycle } from '../lifecycle.js';
import { BIND_RULES, checkGroup, invalidOption, VIEW_RULES } from '../options/checks.js';
import type { BindOptions, ViewOptions } from '../options/options.js';
import { type Entrance, HANDLE } from './commands.js';
import { Handle } from './handle.js';

/** EventEmitter keeps counts on `this`, so these must run on the client itself. */
const EMITTER_METHODS = [
  'on',
  'once',
  'off',
  'addListener',
  'removeListener',
  'prependListener',
  'prependOnceListener',
  'removeAllListeners',
  'setMaxListeners',
] as const;

const prototypes = new WeakMap<Lifecycle, { view: object; bound: object }>();

/** Views and bound handles inherit from their client, and so have the commands that it defines later. */
function prototypesOf(lifecycle: Lifecycle): { view: object; bound: object } {
  const known = prototypes.get(lifecycle);
  if (known) return known;
  const view = Object.create(lifecycle.client);
  for (const name of EMITTER_METHODS) {
    view[name] = function (this: unknown, ...args: unknown[]): unknown {
      Reflect.apply(lifecycle.client[name], lifecycle.client, args);
      return this;
    };
  }
  function close(this: Entrance): Promise<void> {
    return this[HANDLE].close();
  }
  const bound = Object.create(view, {
    slot: {
      get(this: Entrance): number | null {
        return this[HANDLE].binding?.slot ?? null;
      },
    },
  });
  Object.assign(bound, { close, disconnect: close, [Symbol.asyncDispose]: close });
  prototypes.set(lifecycle, { view, bound });
  return { view, bound };
}

function scopeWith({ scope, lifecycle }: Handle, options: ViewOptions): Handle['scope'] {
  if (options.fallback && lifecycle.client.options.fallback === false) {
    throw invalidOption('fallback cannot be true in a view of a client whose fallback is false.');
  }
  return { ...scope, ...options };
}

function enter(prototype: object, handle: Handle): Entrance {
  const entrance = Object.create(prototype);
  entrance[HANDLE] = handle;
  return entrance;
}

export function createView(parent: Handle, given: ViewOptions): Entrance {
  const scope = scopeWith(parent, checkGroup<ViewOptions>('withOptions', given, VIEW_RULES));
  if (parent.binding) throw invalidOption('A bound handle takes its options from bindKeys(keys, options).');
  return enter(prototypesOf(parent.lifecycle).view, new Handle(parent.lifecycle, scope, undefined, parent.watches));
}

export function createBoundHandle(parent: Handle, keys: readonly RedisKey[], given: unknown): Entrance {
  const { lifecycle } = parent;
  const { dedicated = false, ...options } = checkGroup<BindOptions>('bindKeys', given, BIND_RULES);
  const names = keys.map((key) => lifecycle.prefix + keyToBytes(key));
  const slots = names.map(slotOf);
  if (slots.some((slot) => slot !== slots[0])) throw crossSlotError('bindKeys', names);
  return enter(
    prototypesOf(lifecycle).bound,
    new Handle(lifecycle, scopeWith(parent, options), { slot: slots[0], dedicated }),
  );
}
