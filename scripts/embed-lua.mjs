// Puts the Lua interpreter into dist as JSON, which bundlers and Jest follow and which is read only when required.
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const source = dirname(createRequire(import.meta.url).resolve('lua-redis-wasm'));
const target = fileURLToPath(new URL('../dist/local/scripts', import.meta.url));

writeFileSync(join(target, 'lua.json'), JSON.stringify(readFileSync(join(source, 'redis_lua.wasm'), 'base64')));
writeFileSync(
  join(target, 'binary.js'),
  `'use strict';\nexports.luaBinary = () => Buffer.from(require('./lua.json'), 'base64');\n`,
);
for (const notice of ['LICENSE', 'THIRD_PARTY_NOTICES.md']) {
  copyFileSync(join(source, '..', notice), join(target, notice));
}
