import type { RedisKey } from 'ioredis';
import { slotOf } from '../routing/slot.js';
import { type Entrance, HANDLE } from './commands.js';
import type { Core } from './core.js';
import { crossSlotError } from './cross-slot.js';
import { Handle } from './handle.js';
import { keyToBytes } from './keys.js';
import { BIND_RULES, checkGroup, invalidOption, VIEW_RULES } from './option-checks.js';
import type { BindOptions, ViewOptions } from './options.js';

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

const prototypes = new WeakMap<Core, { view: object; bound: object }>();

/** Views and bound handles inherit from their client, and so have the commands that it defines later. */
function prototypesOf(core: Core): { view: object; bound: object } {
  const known = prototypes.get(core);
  if (known) return known;
  const view = Object.create(core.client);
  for (const name of EMITTER_METHODS) {
    view[name] = function (this: unknown, ...args: unknown[]): unknown {
      Reflect.apply(core.client[name], core.client, args);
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
  prototypes.set(core, { view, bound });
  return { view, bound };
}

function scopeWith({ scope, core }: Handle, options: ViewOptions): Handle['scope'] {
  if (options.fallback && core.client.options.fallback === false) {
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
  return enter(prototypesOf(parent.core).view, new Handle(parent.core, scope, undefined, parent.watches));
}

export function createBoundHandle(parent: Handle, keys: readonly RedisKey[], given: unknown): Entrance {
  const { core } = parent;
  const { dedicated = false, ...options } = checkGroup<BindOptions>('bindKeys', given, BIND_RULES);
  const names = keys.map((key) => core.prefix + keyToBytes(key));
  const slots = names.map(slotOf);
  if (slots.some((slot) => slot !== slots[0])) throw crossSlotError('bindKeys', names);
  return enter(prototypesOf(core).bound, new Handle(core, scopeWith(parent, options), { slot: slots[0], dedicated }));
}
