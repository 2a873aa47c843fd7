import type { Dispatcher } from '../../fallback/dispatcher.js';

/**
 * `'degraded'`: some slots are served locally. `'failing'`: an outage would lose or refuse writes, or pending ones
 * have no way out.
 */
export type HealthStatus = 'healthy' | 'degraded' | 'failing';

export interface Health {
  status: HealthStatus;
  /** Sentences for an operator, the gravest first. They hold no value or password. Empty when healthy. */
  reasons: string[];
}

function findFailures({ topology, fault }: Dispatcher): string[] {
  const faults = [...topology.nodes.values()].flatMap((node) =>
    node.fault ? `${node.address}: ${node.fault.message}` : [],
  );
  const standing = [...(fault && fault !== topology.owners[0]?.fault ? [fault] : []), ...topology.problems.list()];
  return [...faults, ...standing.map(({ message }) => message)];
}

/** One sentence for each master whose slots are not on Redis. */
function findOutages(dispatcher: Dispatcher): string[] {
  const { owners, settings } = dispatcher.topology;
  const counts = new Map<string, number>();
  owners.forEach((owner, slot) => {
    const state = dispatcher.slotState(slot);
    if (state === 'healthy') return;
    const what = `${owner?.address ?? 'no known master'}: ${dispatcher.fallback ? state : 'unreachable, and fallback is false'}.`;
    counts.set(what, (counts.get(what) ?? 0) + 1);
  });
  return [...counts].map(([what, count]) =>
    settings.standalone ? what : `${count} ${count === 1 ? 'slot' : 'slots'} of ${what}`,
  );
}

/** The worst that holds of any database in use. */
export function readHealth(dispatchers: Dispatcher[]): Health {
  const failures = dispatchers.flatMap(findFailures);
  const outages = dispatchers.flatMap(findOutages);
  const refusing = outages.length > 0 && dispatchers.some(({ fallback }) => !fallback);
  const status = failures.length > 0 || refusing ? 'failing' : outages.length > 0 ? 'degraded' : 'healthy';
  return { status, reasons: [...new Set([...failures, ...outages])] };
}
