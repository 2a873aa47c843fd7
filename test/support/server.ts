import { type Feature, has, parseServer, type Server } from '../../src/commands/server.js';

/** Anything with ioredis's `call`, connected to a healthy server. */
interface Caller {
  call(name: string, ...args: string[]): Promise<unknown>;
}

/** Whether the server under test has a command. */
export async function hasCommand(redis: Caller, name: string): Promise<boolean> {
  const [info] = (await redis.call('command', 'info', name)) as unknown[];
  return info !== null;
}

/** The name and version of the server under test. */
export async function serverOf(redis: Caller): Promise<Server | undefined> {
  return parseServer(String(await redis.call('info', 'server')));
}

/** Whether the server under test has an option or a habit that came with some version. */
export async function hasFeature(redis: Caller, feature: Feature): Promise<boolean> {
  return has(await serverOf(redis), feature);
}
