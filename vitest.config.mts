import { defineConfig } from 'vitest/config';

const limits = { testTimeout: 60_000, hookTimeout: 120_000 };

export default defineConfig({
  test: {
    // Most of a cluster test is spent waiting for Redis, so three files at a time suit even two cores.
    maxWorkers: 3,
    projects: [
      { test: { ...limits, name: 'ioredis-6', include: ['test/**/*.test.ts'] } },
      {
        resolve: { alias: { ioredis: 'ioredis-5.4' } },
        test: {
          ...limits,
          name: 'ioredis-5.4',
          include: [
            'test/client/{drop-in,send-command}.test.ts',
            'test/fallback/{outage,remembering/tracking}.test.ts',
          ],
        },
      },
    ],
  },
});
