import { version } from 'ioredis/package.json';
import { FallbackError } from './errors.js';

const [major = 0, minor = 0] = version.split('.').map(Number);

// This library builds on parts of ioredis that are not documented, so another version would fail in obscure ways.
if (major !== 6 && !(major === 5 && minor >= 4)) {
  throw new FallbackError(
    'INVALID_OPTION',
    `redis-cluster-fallback needs ioredis 5.4 or a later 5, or 6, but ${version} is installed. Run: npm install ioredis@6`,
  );
}

/** ioredis shakes hands on every connection, and version 5 knows only RESP2. */
export const HAS_RESP3 = major >= 6;
