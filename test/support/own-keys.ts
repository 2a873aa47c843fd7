import { MARK_PREFIX } from '../../src/fallback/replay/marks.js';

/** The app's keys on a node, in order, without the marks and stamps that the client keeps beside them. */
export async function dataKeys(node): Promise<string[]> {
  return (await node.call('KEYS', '*')).filter((key) => !key.startsWith(MARK_PREFIX)).sort();
}

/** The client's marks and receipts on a node. Stamps are left out: they stay until they expire. */
export async function markKeys(node): Promise<string[]> {
  return (await node.call('KEYS', `${MARK_PREFIX}*`)).filter((key) => !key.includes('}:~'));
}
