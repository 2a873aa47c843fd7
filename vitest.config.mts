import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    testTimeout: 60_000,
    hookTimeout: 120_000,
    // Most of a cluster test is spent waiting for Redis, so two files at a time suit even two cores.
    maxWorkers: 2,
  },
});
