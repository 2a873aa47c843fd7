import type { Bytes } from '../../commands/bytes.js';
import type { Request } from '../../commands/request.js';
import { specOf } from '../../commands/table.js';
import { FallbackError } from '../../errors.js';
import { assignKeys } from './arguments.js';
import { isSpecial, isUnshareable } from './special-commands.js';

/** The commands that have followed a MULTI. They are sent together at EXEC, so that they can be redirected as one. */
export interface Grouping {
  queued: Request[] | undefined;
}

const CONNECTION_STATE = new Set(['watch', 'select'].map((name) => specOf(name).id));
/** Special commands that a transaction can send as they are. */
const ORDINARY = new Set(['unwatch', 'copy', 'move', 'swapdb']);
/** Special commands that mean something inside a transaction, where they reach one node only. */
const ONE_NODE_FORMS = new Set(['keys', 'scan', 'dbsize', 'flushall', 'flushdb', 'script', 'function']);

/** Makes an EXEC stand for the whole transaction. */
export function sealTransaction(exec: Request, parts: Request[], standalone: boolean): void {
  exec.body = { kind: 'transaction', parts };
  exec.write = parts.some(({ write }) => write);
  exec.slot = standalone ? 0 : -1;
  const first = parts[0];
  if (first?.key !== undefined && parts.every(({ key, severalKeys }) => key === first.key && !severalKeys)) {
    exec.key = first.key;
    exec.slot = first.slot;
  } else {
    const keys = new Set<Bytes>();
    for (const part of parts) for (const key of part.keys) keys.add(key);
    assignKeys(exec, [...keys], standalone);
  }
}

/** Most commands are fit for any transaction, and stay within its database. */
export function needsCheck(part: Request): boolean {
  return isSpecial(part.spec) || CONNECTION_STATE.has(part.spec.id) || isUnshareable(part);
}

/** Gives the error for a transaction that must not be sent. */
export function checkParts(parts: Request[], standalone: boolean): Error | undefined {
  const misfit = parts.find((part) => {
    const { spec } = part;
    if (isUnshareable(part)) return true;
    if (!isSpecial(spec)) return CONNECTION_STATE.has(spec.id);
    return !ORDINARY.has(spec.name) && !(standalone && ONE_NODE_FORMS.has(spec.name));
  });
  return (
    misfit && new FallbackError('INVALID_VALUE', `${misfit.title} cannot be part of a transaction. Nothing was sent.`)
  );
}
