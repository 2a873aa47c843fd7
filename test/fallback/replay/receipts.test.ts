import { describe, expect, it } from 'vitest';
import { waitFor } from '../../../scripts/cluster/index.js';
import { newFolder, useServer } from '../../support/clients.js';
import { redisBehindProxy } from '../../support/networks.js';

describe('receipts of clients that share a journal', () => {
  const shared = useServer();

  it("survive another client's write that was made first and arrives last", async () => {
    const fallback = { dir: newFolder(), name: 'app', inDoubt: 'dedupe', timeout: 20_000 };
    const [slow, lossy] = [
      await redisBehindProxy(shared.server, { fallback }),
      await redisBehindProxy(shared.server, { fallback }),
    ];
    await Promise.all([slow.proxy.blackhole(), lossy.proxy.dropReplies()]);
    const [first, inDoubt] = [slow.client.incr('other'), lossy.client.incr('n')];
    await waitFor(async () => (await shared.server.call('GET', 'n')) === '1');
    await slow.proxy.restore();
    await first;
    await lossy.cut();
    await inDoubt;
    await lossy.mend();
    expect(await shared.server.call('GET', 'n')).toBe('1');
  });
});
