import { cpSync, mkdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { pathOf, readEntry, writeEntry } from '../../src/cli/go-files/entry-file.js';
import { newFolder, newRedis, useCluster, useServer } from '../support/clients.js';
import { dataKeys } from '../support/own-keys.js';
import { useCli } from './run-cli.js';

const FIXTURE = join(__dirname, '../fixtures/go-redis-fallback');
const CART = '{"10":"a b","2":[1.50,null],"id":9007199254740993,"note":"\\u003c\\\\\\"}"}';

const cli = useCli();
const context = useCluster({ replicas: 0 });
const standalone = useServer();

function put(dir, db, key, content) {
  const path = join(dir, `${db}`, pathOf(key));
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content ?? JSON.stringify({ key, data: `in ${db}`, type: 'string', timestamp: 1 }));
  return path;
}

test('import writes strings bare and other data as exact JSON, and skips what has expired', async () => {
  const { cluster } = context;
  const redis = cluster.connect();
  const command = ['import', FIXTURE, '--nodes', cluster.nodes.map(({ address }) => address).join(',')];
  expect(await cli.json([...command, '--dry-run'])).toMatchObject({ code: 0, imported: 4, expired: 1 });
  expect(await redis.get('user:1')).toBeNull();

  expect(await cli(command)).toEqual({ code: 0, out: 'Imported 4 keys; 1 expired, 0 broken.\n', err: '' });
  const values = await Promise.all(['user:1', 'cart:1', 'visits', '使用者', 'token'].map((key) => redis.get(key)));
  expect(values).toEqual(['Zoë said "hi"', CART, '9223372036854775806', 'true', null]);
  expect(await redis.ttl('user:1')).toBe(-1);
  expect(Math.abs((await redis.ttl('cart:1')) + Date.now() / 1000 - 3_750_000_000)).toBeLessThan(5);

  await redis.set('visits', 'newer');
  expect(await cli.json([...command, '--keep-existing'])).toMatchObject({ imported: 0, kept: 4 });
  expect(await redis.get('visits')).toBe('newer');
});

test('a byte-order mark, UTF-16, CRLF and indentation read the same', () => {
  const text = readFileSync(join(FIXTURE, '0', pathOf('cart:1')), 'utf8');
  const indented = `${text.replace(/([{,])"/g, '$1\r\n\t"').replace(/":/g, '" : ')}\r\n`;
  const utf16 = () => Buffer.from(`\ufeff${indented}`, 'utf16le');
  for (const bytes of [Buffer.from(`\ufeff${text}`), Buffer.from(indented), utf16(), utf16().swap16()]) {
    expect(readEntry(bytes)).toEqual({ key: 'cart:1', value: CART, writtenAt: 1.75e12, deadline: 3.75e12 });
  }
});

test('any text survives being written and read', () => {
  const values = fc.oneof(fc.json(), fc.string({ unit: 'binary' }));
  const roundTrip = fc.property(fc.string({ unit: 'binary' }), values, (key, value) => {
    const entry = { key, value, writtenAt: 5000, deadline: 9000 };
    expect(readEntry(writeEntry(entry))).toEqual(entry);
  });
  fc.assert(roundTrip, { seed: 7, numRuns: 300 });
});

test('each broken file is named with its fault, and the rest go on', async () => {
  const dir = newFolder();
  cpSync(FIXTURE, dir, { recursive: true });
  const faults = [
    ['cut', '{"key":"cut",\n"data":"secret', 'not valid JSON'],
    ['empty', '', 'empty'],
    ['array', '[]', 'not a JSON object'],
    ['latin', Buffer.from('{"key":"latin","data":"\xe9","timestamp":1}', 'latin1'), 'neither UTF-8'],
    ['bare', '{"key":"bare","timestamp":1}', '"data" is missing'],
    ['ms', '{"key":"ms","data":1,"timestamp":1750000000000}', 'Unix seconds'],
    ['ttl', '{"key":"ttl","data":1,"timestamp":1,"ttl":"60"}', '"ttl"'],
    ['copy', '{"key":"visits","data":1,"timestamp":1}', `belongs in ${pathOf('visits')}`],
  ].map(([key, content, reason]) => ({ file: put(dir, 0, key, content), reason: expect.stringContaining(reason) }));
  const report = await cli.json(['import', dir, '--nodes', standalone.server.address]);
  expect(report).toMatchObject({ code: 1, imported: 4, broken: expect.arrayContaining(faults) });
  expect(JSON.stringify(report)).not.toContain('secret');
  expect(await dataKeys(standalone.server)).toHaveLength(4);
});

test('databases are kept apart, and a folder of the wrong level is refused', async () => {
  const { server } = standalone;
  const dir = newFolder();
  for (const db of [0, 3]) put(dir, db, 'k');
  const toCluster = ['import', dir, '--nodes', context.cluster.nodes[0].address];
  expect(await cli(toCluster)).toMatchObject({ code: 2, err: expect.stringContaining('--from-db') });
  expect((await cli([...toCluster, '--from-db', 3])).code).toBe(0);
  expect(await context.cluster.connect().get('k')).toBe('in 3');

  expect((await cli(['import', dir, '--nodes', server.address])).code).toBe(0);
  expect(await server.call('INFO', 'keyspace')).toMatch(/db0:keys=1.*db3:keys=1/s);
  const tooDeep = await cli(['import', join(FIXTURE, '0'), '--nodes', server.address]);
  expect(tooDeep).toMatchObject({ code: 2, err: expect.stringContaining('DBPath') });
});

test('export writes the final value of each pending string, and says what it left out', async () => {
  const { server } = standalone;
  const [dir, out] = [newFolder(), newFolder()];
  await server.kill();
  const client = newRedis(server, { db: 1, fallback: { dir } });
  await client.set('../count', '40');
  await client.incrby('../count', 2);
  await client.setJson('cart', { items: [1] }, 600_000);
  await client.set('brief', 'x', 'PX', 1);
  await client.incr('unknown');
  await client.hset('hash', 'field', 'value');
  await client.del('deleted');
  await client.set('binary', Buffer.from([0xff]));
  const command = ['export', '--dir', dir, '--out', out];

  const { leftOut, ...totals } = await cli.json(command);
  expect(totals).toEqual({ code: 1, exported: 2, expired: 1 });
  expect(leftOut.map(({ key, reason }) => `${key}: ${reason}`).join('\n')).toMatch(
    /unknown: .*depends on.*\nhash: it is a hash.*\ndeleted: it was deleted.*\nbinary: it is binary/,
  );
  const cart = join(out, '1/54/01/3b/54013ba69c196820e56801f1ef5aad54.json');
  expect(JSON.parse(readFileSync(cart, 'utf8'))).toMatchObject({ key: 'cart', data: { items: [1] }, ttl: 600 });
  expect(statSync(cart).mode & 0o777).toBe(0o600);
  expect(await cli(command)).toMatchObject({ code: 2, err: expect.stringContaining('not empty') });
  expect(client.stats().pending.writes).toBe(8);

  await client.close();
  await server.restart();
  expect((await cli(['import', out, '--nodes', server.address, '--db', 0])).code).toBe(0);
  expect(await server.call('MGET', '../count', 'cart')).toEqual(['42', '{"items":[1]}']);
});
