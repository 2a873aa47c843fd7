import { Command } from 'commander';
import { startCluster } from './index.js';

async function main(): Promise<void> {
  const options = new Command('npm run cluster --')
    .description('Runs a Redis Cluster on free loopback ports until Ctrl-C.')
    .option('--masters <count>', 'masters', Number, 3)
    .option('--replicas <count>', 'replicas per master', Number, 1)
    .option('--no-failover', 'replicas never promote themselves')
    .addHelpText(
      'after',
      '\nEnvironment:\n  REDIS_SERVER    the redis-server or valkey-server to run\n  REDIS_DOCKER=1  run the servers in Docker',
    )
    .parse()
    .opts<{ masters: number; replicas: number; failover: boolean }>();

  const cluster = await startCluster(options);
  const stopped = new Promise((resolve) => process.on('SIGINT', resolve).on('SIGTERM', resolve));
  const processOf = ({ pid }: { pid: number | undefined }) => (pid === undefined ? '' : `  pid ${pid}`);
  for (const master of await cluster.masters()) {
    console.log(`master   ${master.address}${processOf(master)}`);
    for (const replica of await cluster.replicasOf(master)) {
      console.log(`replica  ${replica.address}${processOf(replica)}`);
    }
  }
  console.log(`\nNodes: ${cluster.nodes.map(({ address }) => address).join(',')}\nPress Ctrl-C to stop.`);
  await stopped;
  await cluster.stop();
}

main().catch((error: Error) => {
  console.error(error.message);
  process.exit(1);
});
