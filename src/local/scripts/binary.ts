import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

/**
 * Redis's Lua 5.1 and its libraries, as WebAssembly.
 *
 * This form is for running from source. The build replaces it with one that carries the bytes (scripts/embed-lua.mjs),
 * so that they follow the package into a bundle.
 */
export function luaBinary(): Buffer {
  return readFileSync(join(dirname(require.resolve('lua-redis-wasm')), 'redis_lua.wasm'));
}
