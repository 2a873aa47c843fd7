import { ignore } from '../../commands/request.js';
import type { Dispatcher } from '../../fallback/dispatcher.js';
import type { DispatcherSettings } from '../../fallback/settings.js';
import { replayCommand, replayNeeds } from '../replay-command.js';
import type { Reporter } from './reporter.js';

export function warnOfFullCoverage({ topology, fallback }: Dispatcher, reporter: Reporter): void {
  const master = topology.masters.find(({ usable }) => usable);
  if (!fallback || topology.masters.length < 2) return;
  master?.askAside('config', 'get', 'cluster-require-full-coverage').then((reply) => {
    if (!Array.isArray(reply) || reply[1] !== 'yes') return;
    reporter.warn(
      'The cluster has cluster-require-full-coverage set to yes, so one dead master makes every node refuse ' +
        'service and every slot degrade. Set it to no on all nodes.',
    );
  }, ignore);
}

/** For a dispatcher that has closed. A script may never run again, so this is the last chance to say it. */
export function warnOfPendingWrites({ fallback }: Dispatcher, settings: DispatcherSettings, reporter: Reporter): void {
  const writes = fallback?.backlog.leftBehind ?? 0;
  if (writes === 0) return;
  const command = replayCommand(settings);
  reporter.warn(
    `The client closed with ${writes} ${writes === 1 ? 'write' : 'writes'} not yet in Redis, kept in ` +
      `${settings.fallback?.dir}. The next client with this folder and name replays what is there. To do that ` +
      `without one, once Redis is back, run${replayNeeds(settings)}: ${command}`,
    { event: 'pending', writes, dir: settings.fallback?.dir, command },
  );
}
