// Which nodes answer, and what it means that one does not.
import { resolve } from 'node:path';
import { isConfigurationFault } from '../../commands/failure.js';
import { isReplyError } from '../../commands/reply.js';
import { toRanges } from '../../commands/slot.js';
import { type Address, formatAddress } from '../../connection/settings.js';
import { toError } from '../../errors.js';
import { readConnections } from '../../journal/format/connections.js';
import { describeFamily, listJournalPaths, listNameFolders } from '../../journal/format/layout.js';
import { count, formatRanges } from '../output.js';
import { type Access, connectNode, describeFailure } from '../target/access.js';
import { parseAddress } from '../target/addresses.js';
import { findTarget, type Target } from '../target/target.js';
import { type Finding, ok, orElse, problem, warning } from './finding.js';
import type { Visit } from './nodes.js';

const NAT_ADVICE =
  'If its address works only inside its own network, set cluster-announce-ip and cluster-announce-port on it, or ' +
  "the client's natMap and --nat-map here.";

function explainAbsence({ address, role, slots, replicas }: Visit, failure: Error, nodes: Visit[]): Finding {
  const subject = `The ${role} announced as ${address} ${describeFailure(failure)}.`;
  if (role === 'replica') return problem('reach', subject, `If it is down, start it. ${NAT_ADVICE}`);
  const heir = nodes.find((node) => node.connection && replicas.includes(node.address))?.location;
  const promotion = heir
    ? `, or promote its replica: redis-cli -h ${heir.host} -p ${heir.port} CLUSTER FAILOVER FORCE`
    : ': it has no live replica to promote';
  const loss = `Slots ${formatRanges(toRanges(slots))} are degraded.`;
  return problem('reach', `${subject} ${loss}`, `${NAT_ADVICE} If it is down, start it${promotion}`);
}

export function checkReach(nodes: Visit[]): Finding[] {
  const findings = nodes.map((node) => {
    const { address, role, failure } = node;
    if (!failure) return undefined;
    if (!isConfigurationFault(failure)) return explainAbsence(node, failure, nodes);
    const fix = 'Give every node the same users, passwords and certificate authority.';
    return problem('reach', `The ${role} at ${address} does not accept this client: ${failure.message}`, fix);
  });
  return orElse(findings, ok('reach', `${count(nodes.length, 'node')} reached from here.`));
}

/** The addresses that were given, do not answer, and are not in the slot map. */
export async function checkUnlisted(given: Access, nodes: Visit[]): Promise<Finding[]> {
  const unlisted = given.seeds.filter((seed) => !nodes.some(({ address }) => address === formatAddress(seed)));
  const checks = unlisted.map(async (seed) => {
    try {
      (await connectNode(given, seed)).disconnect();
      return [];
    } catch (error) {
      const message = `${formatAddress(seed)} ${describeFailure(toError(error))}, and the slot map does not list that address.`;
      return warning(
        'reach',
        message,
        'If it was a master, a replica has taken over: start it again. Otherwise check the address.',
      );
    }
  });
  return (await Promise.all(checks)).flat();
}

/** For each name in the folder, the nodes that its clients were given or are connected to. */
async function addressesInJournals(dir: string): Promise<Set<string>[]> {
  const names: Set<string>[] = [];
  for (const folder of await listNameFolders(resolve(dir))) {
    const addresses = new Set<string>();
    for (const path of await listJournalPaths(folder)) {
      for (const address of (await describeFamily(path)).at(-1)?.header?.target ?? []) addresses.add(address);
      for (const { node } of (await readConnections(path)).connections) addresses.add(node);
    }
    if (addresses.size > 0) names.push(addresses);
  }
  return names;
}

/** Another node of the cluster. Of several names in the folder, only one that knows a given address is followed. */
export async function findThroughJournals(access: Access, dir: string): Promise<Target | undefined> {
  if (access.connection.sentinels || access.connection.path) return undefined;
  const given = access.seeds.map(formatAddress);
  const names = await addressesInJournals(dir).catch(() => []);
  const known = names.length === 1 ? names[0] : names.find((each) => given.some((address) => each.has(address)));
  const others = [...(known ?? [])].flatMap(
    (address): Address | [] => (!given.includes(address) && parseAddress(address)) || [],
  );
  const target = await findTarget({ ...access, seeds: others }).catch(() => undefined);
  // The given names come first, since certificates may carry them.
  return target?.kind === 'cluster' ? { ...target, seeds: [...access.seeds, ...others] } : undefined;
}

/** What the way in which nothing answered says. */
export function explainSilence(error: Error, { connection }: Access): Finding {
  const { code } = toError(error.cause) as NodeJS.ErrnoException;
  const [meaning, fix] =
    code === 'ECONNREFUSED' || code === 'ENOENT'
      ? ['The machine is up, and no Redis listens there.', 'Start Redis, or check the port.']
      : code === 'ENOTFOUND' || code === 'EAI_AGAIN'
        ? ['The name does not resolve.', 'Check its spelling, and DNS.']
        : [
            'The server, its machine or the network is down or frozen.',
            'Look at the machine, and at any firewall on the way.',
          ];
  const more =
    connection.sentinels || connection.path
      ? ''
      : " For a cluster, add another node to --nodes, or give the app's --dir.";
  return problem('reach', `${error.message} ${meaning}`, `${fix}${more}`);
}

/** Whether each sentinel answers, and could have a failover agreed. */
export async function checkSentinels(access: Access): Promise<Finding[]> {
  const {
    name = '',
    sentinels,
    sentinelUsername: username,
    sentinelPassword: password,
    sentinelTLS: tls,
  } = access.connection;
  if (!sentinels) return [];
  const checks = access.seeds.map(async (seed) => {
    try {
      const sentinel = await connectNode({ ...access, connection: { username, password, tls } }, seed);
      await sentinel.call('sentinel', 'ckquorum', name).finally(() => sentinel.disconnect());
      return undefined;
    } catch (thrown) {
      const error = toError(thrown);
      const message = `The sentinel at ${formatAddress(seed)} ${describeFailure(error)}.`;
      const level = isReplyError(error) && /^NOQUORUM/.test(error.message) ? problem : warning;
      return level(
        'sentinels',
        message,
        'A failover takes the quorum and most of the sentinels. Start those that are down.',
      );
    }
  });
  return orElse(await Promise.all(checks), ok('sentinels', `${count(checks.length, 'sentinel')} can replace ${name}.`));
}
