import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { startServer, waitFor } from '../../scripts/cluster/index.js';
import { slot } from '../../src/index.js';
import {
  A,
  B,
  killMaster,
  newFolder,
  readyCluster,
  record,
  restartAndSync,
  untilState,
  useCluster,
} from '../support/clients.js';
import { hasCommand } from '../support/server.js';
import { useCli } from './run-cli.js';

const cli = useCli();
// The user is in redis.conf, so that it outlives a restart.
const user = `app on >password ~app:* ${documentedRules()} +incr +hset +hget +rpush +sadd +zadd`;
const context = useCluster({ failover: false, nodeTimeout: 15_000, config: { user } });

const onEveryNode = (...command) => Promise.all(context.cluster.nodes.map((node) => node.call(...command)));

async function doctor(args = [], env = {}, nodes = context.cluster.nodes[0].address) {
  const { code, findings } = await cli.json(['doctor', '--nodes', nodes, '--dir', newFolder(), ...args], env);
  // Whether the temporary folder draws a warning depends on the machine.
  const faults = findings.filter(({ check, level }) => level === 'problem' || (level !== 'ok' && check !== 'folder'));
  return { code, faults, checks: [...new Set(findings.map(({ check }) => check))] };
}

function fault(check, level, message, fix) {
  return { check, level, message: expect.stringContaining(message), fix: expect.stringContaining(fix) };
}

/** The rules that the manual says the client needs. */
function documentedRules() {
  const manual = readFileSync(join(__dirname, '../../docs/operations.md'), 'utf8');
  return /^ACL SETUSER app on >password ~app:\* ([^`]+)```/m.exec(manual)[1].replace(/\s+/g, ' ');
}

test('a sound cluster passes every check, and nothing is written', async () => {
  const dir = newFolder();
  expect(await doctor(['--dir', join(dir, 'new')])).toEqual({
    code: 0,
    faults: [],
    checks: ['reach', 'coverage', 'replicas', 'eviction', 'rights', 'folder'],
  });
  expect(readdirSync(dir)).toEqual([]);
  expect(await onEveryNode('DBSIZE')).toEqual([0, 0, 0, 0, 0, 0]);
});

test('each mistake is found, with its fix', async () => {
  const [, strict, evicting, replica] = context.cluster.nodes;
  const file = join(newFolder(), 'file');
  writeFileSync(file, '');
  await strict.call('CONFIG', 'SET', 'cluster-require-full-coverage', 'yes');
  await evicting.call('CONFIG', 'SET', 'maxmemory', '1gb');
  await evicting.call('CONFIG', 'SET', 'maxmemory-policy', 'volatile-lru');
  await replica.kill();
  const { code, faults } = await doctor(['--dir', join(file, 'journals')]);
  await strict.call('CONFIG', 'SET', 'cluster-require-full-coverage', 'no');
  await evicting.call('CONFIG', 'SET', 'maxmemory', '0');

  expect(code).toBe(1);
  expect(faults).toEqual([
    fault('reach', 'problem', `${replica.address} refused the connection`, 'cluster-announce-ip'),
    fault('coverage', 'problem', `yes on ${strict.address}:`, 'CONFIG SET cluster-require-full-coverage no'),
    fault('replicas', 'warning', `for ${context.cluster.nodes[0].address}.`, 'CLUSTER REPLICATE'),
    fault('eviction', 'warning', `volatile-lru on ${evicting.address}:`, 'noeviction'),
    fault('folder', 'problem', 'ENOTDIR', 'fallback.dir'),
  ]);
});

test('a frozen node is a finding, and does not stop the other checks', async () => {
  const frozen = context.cluster.nodes[4];
  await frozen.freeze();
  const { code, faults } = await doctor(['--connect-timeout', 1500]);
  expect(code).toBe(1);
  expect(faults).toContainEqual(fault('reach', 'problem', `${frozen.address} is silent`, 'start it'));
});

test("running the fixes for a user's missing rights mends them", async () => {
  await onEveryNode(
    'ACL',
    'SETUSER',
    'poor',
    'on',
    '>pw',
    '~app:*',
    '+cluster|slots',
    '+multi',
    '+get',
    '+set',
    '+incr',
  );
  const asPoor = () => doctor([], { REDIS_USERNAME: 'poor', REDIS_PASSWORD: 'pw' });
  const { code, faults } = await asPoor();
  expect(code).toBe(1);
  expect(faults).toContainEqual(fault('rights', 'problem', 'cannot be replayed', '~__rcf:*'));
  expect(faults).toContainEqual(fault('rights', 'problem', 'cannot be replayed', '+incrby'));
  expect(faults).toContainEqual(fault('rights', 'problem', 'client|kill', '+client|info +client|kill'));
  for (const { check, fix } of faults) if (check === 'rights') await onEveryNode(...fix.split(': ')[1].split(' '));
  expect(await asPoor()).toMatchObject({ code: 0, faults: [fault('coverage', 'warning', 'CONFIG GET', 'redis.conf')] });
});

test('a command that the server has removed is told from a missing right', async () => {
  const server = await startServer({ config: { 'rename-command': 'EVAL ""' } });
  onTestFinished(() => server.stop());
  const { code, faults } = await doctor([], {}, server.address);
  expect(code).toBe(1);
  expect(faults).toContainEqual(fault('rights', 'problem', 'Without eval,', 'rename-command'));
});

test('a user with only the rights in the manual passes, and survives an outage without one denial', async () => {
  const { cluster } = context;
  const checked = await doctor(['--user', 'app'], { REDIS_PASSWORD: 'password' });
  expect(checked).toMatchObject({ code: 0, faults: [fault('coverage', 'warning', 'CONFIG GET', 'redis.conf')] });
  // These optional rights are tried whenever a reply is late, or a hash is read.
  const optional = ['+client|list', ...((await hasCommand(cluster.nodes[0], 'hpttl')) ? ['+hpttl', '+hkeys'] : [])];
  await onEveryNode('ACL', 'SETUSER', 'app', ...optional);
  await onEveryNode('ACL', 'LOG', 'RESET');

  const key = (name) => `app:${A}${name}`;
  const witness = cluster.connect();
  // Redis 6.2 counts ioredis's CLIENT SETINFO, which it does not have, as a denial.
  const redisOptions = { username: 'app', password: 'password', disableClientInfo: true };
  const client = await readyCluster(cluster, { redisOptions, fallback: { inDoubt: 'dedupe', timeout: 500 } });
  const problems = record(client, 'backgroundError');
  await Promise.all([witness.set(key('n'), 10), witness.hset(key('h'), 'old', 1), witness.rpush(key('l'), 'a')]);
  await Promise.all([witness.sadd(key('s'), 'a'), witness.zadd(key('z'), 1, 'a')]);
  await Promise.all([client.incr(`app:${B}n`), client.incr(`app:${B}n`), client.incr(`app:${B}n`)]);
  const owner = await cluster.masterOf(slot(A));
  const [replica] = await cluster.replicasOf(owner);
  await waitFor(async () => (await replica.call('DBSIZE')) === 5);

  const master = await killMaster(cluster, client, A);
  expect(await client.incr(key('n'))).toBe(11);
  expect(await client.hget(key('h'), 'old')).toBe('1');
  expect(await client.rpush(key('l'), 'b')).toBe(2);
  expect([await client.sadd(key('s'), 'a'), await client.zadd(key('z'), 2, 'a')]).toEqual([0, 0]);
  await client.set(key('t'), 'v', 'EX', 600);
  await restartAndSync(master, client);

  // A silent master leaves a connection to be fenced, and a migration has the client follow ASK.
  await master.call('ACL', 'SETUSER', 'app', ...optional);
  await master.freeze();
  await client.incr(key('n'));
  await untilState(client, A, 'degraded');
  await master.thaw();
  await client.whenSynced({ timeout: 30_000 });
  const migration = await cluster.beginMigration(slot(B), master);
  await client.set(`app:${B}`, 'moved');
  await migration.finish();

  expect(await master.call('MGET', key('n'), key('t'))).toEqual(['12', 'v']);
  expect(await master.call('LRANGE', key('l'), 0, -1)).toEqual(['a', 'b']);
  expect((await onEveryNode('ACL', 'LOG')).flat()).toEqual([]);
  expect(problems.map(({ error }) => error.message).filter((message) => /NOPERM|fenced/.test(message))).toEqual([]);
});
