import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { onTestFinished } from 'vitest';
import { proxyCluster, startProxy } from '../../scripts/cluster/index.js';
import { ReplyParser } from '../../src/connection/resp/reply-parser.js';
import { newRedis, readyCluster, untilState } from './clients.js';

export async function newProxy(server) {
  const proxy = await startProxy(server);
  onTestFinished(() => proxy.close());
  return proxy;
}

/** A client of a standalone server, with a network between them that the test can cut and mend. */
export async function redisBehindProxy(server, options = {}) {
  const proxy = await newProxy(server);
  const client = newRedis(proxy, options);
  await client.ready();
  return {
    client,
    proxy,
    async cut() {
      proxy.refuse();
      await untilState(client, 'any', 'degraded');
    },
    async mend() {
      await proxy.restore();
      await client.whenSynced({ timeout: 20_000 });
    },
  };
}

export async function clusterBehindProxies(cluster, options = {}) {
  const network = await proxyCluster(cluster);
  onTestFinished(() => network.close());
  return { network, client: await readyCluster(network, { natMap: network.natMap, ...options }) };
}

/** How many times a node has run a command since its statistics were last reset. */
export async function callsOf(node, command) {
  const stats = await node.call('INFO', 'commandstats');
  return Number(new RegExp(`cmdstat_${command}:calls=(\\d+)`).exec(stats)?.[1] ?? 0);
}

/** A loopback server that gives each connection to `onConnection`. It stops when the test ends. */
export async function newListener(onConnection) {
  const sockets = new Set<Socket>();
  const listener = createServer({ noDelay: true }, (socket) => {
    sockets.add(socket.on('error', () => {}));
    onConnection(socket);
  });
  await once(listener.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    listener.close();
    for (const socket of sockets) socket.destroy();
  });
  return { host: '127.0.0.1', port: (listener.address() as AddressInfo).port };
}

/**
 * Stands before a real server, for the replies of proxies and modules. `answer(words, forward)` gives the raw reply to
 * a command: `undefined` leaves it to the server, `''` says nothing and `null` hangs up.
 */
export function newScriptedProxy(server, answer) {
  return newListener((client) => {
    const upstream = connect({ host: server.host, port: server.port, noDelay: true }).on('error', () => {});
    const format = { resp3: false, stringNumbers: false };
    let received = '';
    let onForwarded: (reply: string) => void;
    const replies = new ReplyParser({ onReply: () => onForwarded(received), onPush() {} }, format);
    upstream.on('data', (chunk) => {
      received += chunk.toString('latin1');
      replies.feed(chunk);
    });
    const forward = (words) =>
      new Promise((resolve) => {
        received = '';
        onForwarded = resolve;
        upstream.write(
          `*${words.length}\r\n${words.map((word) => `$${word.length}\r\n${word}\r\n`).join('')}`,
          'latin1',
        );
      });
    let turn = Promise.resolve();
    const onReply = (words) => {
      turn = turn.then(async () => {
        const reply = await answer([words[0].toLowerCase(), ...words.slice(1)], forward);
        if (reply === null) client.destroy();
        else client.write(reply ?? (await forward(words)), 'latin1');
      });
    };
    const commands = new ReplyParser({ onReply, onPush() {} }, format);
    client.on('data', (chunk) => commands.feed(chunk));
    client.on('close', () => upstream.destroy());
    upstream.on('close', () => client.destroy());
  });
}
