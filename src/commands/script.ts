import { hash } from 'node:crypto';
import { type Bytes, isAscii, toBuffer } from './bytes.js';
import type { CommandSpec } from './table.js';

/** A Lua script whose source is at hand, so that a node that lacks it can be sent it. */
export interface Script {
  readonly sha: string;
  readonly source: Bytes;
  readonly readOnly: boolean;
}

export function sha1(bytes: Bytes): string {
  return hash('sha1', isAscii(bytes) ? bytes : toBuffer(bytes));
}

export function scriptOf(source: Bytes, readOnly = false): Script {
  return { sha: sha1(source), source, readOnly };
}

const SCRIPT_COMMANDS = new Set(['eval', 'evalsha', 'eval_ro', 'evalsha_ro']);

export function isScript(spec: CommandSpec): boolean {
  return !spec.singleKey && SCRIPT_COMMANDS.has(spec.name);
}
