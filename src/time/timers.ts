/**
 * Node's own timers and clocks. An app's tests may fake them, before or after this library is loaded, and Redis goes on
 * in real time regardless. So nothing else in the library touches the globals: the linter sees to that.
 */
import { runInThisContext } from 'node:vm';

/** The global object of Node's own modules. Jest gives the app, and so this library, another one, and fakes only that. */
export const host: typeof globalThis = runInThisContext('globalThis');

/** Vitest and Sinon fake the host's timers in place, and keep each original on the fake's clock. */
function original<Owner, Name extends keyof Owner & string>(owner: Owner, name: Name): Owner[Name] {
  const found = owner[name] as { clock?: Record<string, Owner[Name]> };
  return found.clock?.[`_${name}`] ?? owner[name];
}

export const setTimeout = original(host, 'setTimeout');
export const clearTimeout = original(host, 'clearTimeout');
export const setInterval = original(host, 'setInterval');
export const clearInterval = original(host, 'clearInterval');
export const setImmediate = original(host, 'setImmediate');
export const queueMicrotask = original(host, 'queueMicrotask');
export const nextTick = original(host.process, 'nextTick');

/** Wraps code of another package, so that the ticks that it asks for while it runs are real. */
export function withRealTicks<Args extends unknown[], Result>(
  run: (...args: Args) => Result,
): (...args: Args) => Result {
  return (...args) => {
    const found = process.nextTick;
    if (!('clock' in found)) return run(...args);
    process.nextTick = nextTick;
    try {
      return run(...args);
    } finally {
      process.nextTick = found;
    }
  };
}

/** Resolves in the next turn of the event loop. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve));
}

/** As `setTimeout` of `node:timers/promises`, but an abort rejects with the signal's reason. */
export function sleep<Value = void>(
  delay: number,
  value?: Value,
  { signal, ref = true }: { signal?: AbortSignal; ref?: boolean } = {},
): Promise<Value> {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const timer = setTimeout(() => {
      signal?.removeEventListener('abort', abort);
      resolve(value as Value);
    }, delay);
    const abort = () => {
      clearTimeout(timer);
      reject(signal?.reason);
    };
    signal?.addEventListener('abort', abort, { once: true });
    if (!ref) timer.unref();
  });
}
