import { type Certificates, createCertificates } from './certificates.js';
import { LocalNode } from './local-node.js';
import { claimPorts } from './ports.js';
import type { Runner } from './runner.js';

export interface ServerOptions {
  /** Keep an append-only file, so that a killed server restarts with all it acknowledged. Default: true. */
  persistence?: boolean;
  password?: string;
  /** Serve TLS only, with a certificate for `localhost` whose authority is exposed as `ca`. */
  tls?: boolean;
  /** `127.0.0.1` (the default) or `::1`. */
  host?: string;
  /** redis.conf directives, which override the launcher's own. */
  config?: Record<string, string>;
  /** More of the server's command line, such as `--sentinel`. */
  flags?: string[];
}

/** Gives the means to run servers on these ports. */
export type Launch = (ports: number[], options: ServerOptions) => Promise<Runner>;

/** Starts servers that know nothing of each other. If one fails, all are stopped. */
export async function startNodes(count: number, options: ServerOptions, launch: Launch): Promise<LocalNode[]> {
  const { host = '127.0.0.1', persistence = true, password } = options;
  if (host !== '127.0.0.1' && host !== '::1') {
    throw new Error(`host must be "127.0.0.1" or "::1", not ${JSON.stringify(host)}.`);
  }
  const certificates = options.tls ? await createCertificates() : undefined;
  const claim = await claimPorts(count, host);
  const runner = await launch(claim.ports, options).catch((error: unknown) => {
    claim.release();
    throw error;
  });

  let remaining = count;
  const release = async () => {
    if (--remaining === 0) await runner.close().finally(claim.release);
  };
  const clustered = options.config?.['cluster-enabled'] === 'yes';
  const nodes = claim.ports.map((port) => {
    const config = configText({
      bind: host,
      ...listenDirectives(port, certificates),
      ...(password === undefined ? {} : { requirepass: quote(password), masterauth: quote(password) }),
      save: '',
      appendonly: persistence ? 'yes' : 'no',
      // Redis then hands each write to the kernel before it replies, which is all that surviving SIGKILL takes.
      appendfsync: 'no',
      ...(runner.major >= 7 && { 'enable-debug-command': 'local' }),
      'repl-diskless-sync-delay': '0',
      // The ping moves the offset of an idle shard, and CLUSTER SLOTS hides a replica whose offset is 0.
      'repl-ping-replica-period': '1',
      ...options.config,
    });
    return new LocalNode({
      host,
      port,
      runner,
      config,
      flags: options.flags ?? [],
      clustered,
      persistence,
      password,
      ca: certificates?.ca,
      release,
    });
  });

  const results = await Promise.allSettled(nodes.map((node) => node.restart()));
  const failure = results.find((result) => result.status === 'rejected');
  if (!failure) return nodes;
  await Promise.all(nodes.map((node) => node.stop()));
  throw failure.reason;
}

function listenDirectives(port: number, certificates: Certificates | undefined): Record<string, string> {
  if (!certificates) return { port: String(port) };
  return {
    port: '0',
    'tls-port': String(port),
    'tls-ca-cert-file': quote(certificates.caFile),
    'tls-cert-file': quote(certificates.certificateFile),
    'tls-key-file': quote(certificates.keyFile),
    'tls-auth-clients': 'no',
    'tls-cluster': 'yes',
    'tls-replication': 'yes',
  };
}

function configText(directives: Record<string, string>): string {
  return Object.entries(directives)
    .map(([name, value]) => `${name} ${value || '""'}`)
    .join('\n');
}

function quote(text: string): string {
  return JSON.stringify(text);
}
