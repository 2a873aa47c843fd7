import fs from 'node:fs';
import { join } from 'node:path';
import { replaceFile, unlessMissing } from '../disk.js';
import { CONNECTIONS_FILE } from './layout.js';
import { bodyOf, encodeLines, FORMAT, isFields } from './line.js';
import { readFirstLine } from './line-reader.js';
import type { Connection } from './record.js';

function isConnection(value: unknown): value is Connection {
  return isFields(value) && [value.node, value.id, value.address].every((member) => typeof member === 'string');
}

export async function readConnections(folder: string): Promise<{ connections: Connection[]; damaged: number }> {
  const line = await readFirstLine(join(folder, CONNECTIONS_FILE));
  const list = line?.fields?.connections;
  if (Array.isArray(list) && list.every(isConnection)) return { connections: list, damaged: 0 };
  return { connections: [], damaged: line ? 1 : 0 };
}

export async function writeConnections(folder: string, connections: Connection[]): Promise<void> {
  const path = join(folder, CONNECTIONS_FILE);
  // An empty list needs no space and no sync: a list that comes back only names connections that have ended.
  if (connections.length === 0) await unlessMissing(fs.promises.unlink(path));
  else await replaceFile(path, encodeLines([bodyOf({ type: 'connections', format: FORMAT, connections })]));
}
