import { Counter, Gauge, type Registry, type RegistryContentType, register } from 'prom-client';
import { checkGroup, FALLBACK_RULES, invalidOption, show } from '../client/options/checks.js';
import type { Stats } from '../client/reporting/stats.js';
import { type Client, checkClient } from './key-space.js';

export interface MetricsOptions {
  /** The `client` label, which tells apart the clients of one registry. Default: `'default'`. */
  name?: string;
}

type AnyRegistry = Registry<RegistryContentType>;

interface Definition {
  /** A name that ends in `_total` is a counter. */
  name: string;
  help: string;
  /** With a label, `read` gives a number for each of its values. */
  label?: string;
  read(stats: Stats): number | Record<string, number>;
}

const PREFIX = 'redis_fallback_';

function countNodes({ nodes }: Stats): Record<string, number> {
  const counts = { up: 0, idle: 0, down: 0, misconfigured: 0 };
  for (const { state } of nodes) counts[state]++;
  return counts;
}

const DEFINITIONS: Definition[] = [
  {
    name: 'health',
    help: 'One for the status that health() gives, and zero for the others.',
    label: 'status',
    read: ({ health }) => ({ healthy: 0, degraded: 0, failing: 0, [health]: 1 }),
  },
  { name: 'slots', help: 'Hash slots in each state.', label: 'state', read: ({ slots }) => slots },
  { name: 'nodes', help: 'Nodes in each state.', label: 'state', read: countNodes },
  { name: 'pending_writes', help: 'Writes that have not reached Redis.', read: ({ pending }) => pending.writes },
  { name: 'pending_bytes', help: 'Journal bytes of the pending writes.', read: ({ pending }) => pending.bytes },
  {
    name: 'pending_oldest_age_seconds',
    help: 'Age of the oldest pending write, or 0.',
    read: ({ pending }) => pending.oldestAge / 1000,
  },
  { name: 'memory_bytes', help: 'Size of the memory tier.', read: ({ memory }) => memory.bytes },
  {
    name: 'calls_total',
    help: 'Calls by the tier that answered them.',
    label: 'tier',
    read: ({ counters }) => ({ redis: counters.redisCalls, memory: counters.memoryCalls, local: counters.localCalls }),
  },
  {
    name: 'redirects_total',
    help: 'MOVED, ASK and TRYAGAIN replies.',
    label: 'type',
    read: ({ counters }) => ({ moved: counters.moved, ask: counters.ask, tryagain: counters.tryAgain }),
  },
  { name: 'replayed_total', help: 'Pending writes that left the journal.', read: ({ counters }) => counters.replayed },
  { name: 'conflicts_total', help: 'Replayed writes that met a conflict.', read: ({ counters }) => counters.conflicts },
  { name: 'discarded_total', help: 'Writes that became dead letters.', read: ({ counters }) => counters.discarded },
  {
    name: 'superseded_total',
    help: 'Pending writes that a newer write made pointless.',
    read: ({ counters }) => counters.superseded,
  },
];

/** Keyed by a registry's first metric and not by the registry, which `clear()` can empty. */
const clientsByMetric = new WeakMap<object, Map<string, Client>>();

function createMetric({ name, help, label, read }: Definition, clients: Map<string, Client>, registry: AnyRegistry) {
  const settings = {
    name: PREFIX + name,
    help,
    labelNames: label ? ['client', label] : ['client'],
    registers: [registry],
    // In a node:cluster, counts add up. Every worker sees the same slots and nodes, and ages do not add.
    aggregator: /^(health|slots|nodes)$|_seconds$/.test(name) ? ('max' as const) : ('sum' as const),
    collect(): void {
      metric.reset();
      for (const [client, source] of clients) {
        const reading = read(source.stats());
        if (typeof reading === 'number') metric.inc({ client }, reading);
        else for (const [kind, value] of Object.entries(reading)) metric.inc({ client, [`${label}`]: kind }, value);
      }
    },
  };
  const metric: Counter | Gauge = name.endsWith('_total') ? new Counter(settings) : new Gauge(settings);
  return metric;
}

function clientsOf(registry: AnyRegistry): Map<string, Client> {
  const first = registry.getSingleMetric(PREFIX + DEFINITIONS[0]?.name);
  const known = first && clientsByMetric.get(first);
  if (known) return known;
  const clients = new Map<string, Client>();
  for (const definition of DEFINITIONS) clientsByMetric.set(createMetric(definition, clients, registry), clients);
  return clients;
}

/**
 * Adds a client's `stats()` to a prom-client registry, by default the global one. They are read at each scrape, so
 * calls cost nothing more. Returns a function that takes the client out again.
 */
export function registerMetrics(
  client: Client,
  registry: AnyRegistry = register,
  options?: MetricsOptions,
): () => void {
  checkClient(client, 'registerMetrics(client, registry)');
  const { name = 'default' } = checkGroup<MetricsOptions>('registerMetrics', options, { name: FALLBACK_RULES.name });
  if (typeof registry?.getSingleMetric !== 'function') {
    throw invalidOption('registerMetrics(client, registry) needs a Registry from prom-client.');
  }
  const clients = clientsOf(registry);
  if (clients.has(name)) {
    throw invalidOption(`This registry already has a client named ${show(name)}. Pass { name } with another.`);
  }
  clients.set(name, client);
  return () => {
    if (clients.get(name) === client) clients.delete(name);
  };
}
