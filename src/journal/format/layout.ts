import { createHash, randomInt } from 'node:crypto';
import fs from 'node:fs';
import { hostname } from 'node:os';
import { basename, join, resolve } from 'node:path';
import { FallbackError } from '../../errors.js';
import { now } from '../../time/clock.js';
import { listFolder, replaceFile, syncFolder, unlessMissing, withFile } from '../disk.js';
import { type Body, bodyOf, encodeLines, FORMAT, isFields } from './line.js';
import { type Line, readFirstLine, splitLines } from './line-reader.js';
import { openText } from './text.js';

export const HEADER_FILE = 'journal.jsonl';
export const DROPS_FILE = 'drops.jsonl';
export const CONNECTIONS_FILE = 'connections.jsonl';
export const SUMMARY_FILE = 'summary.jsonl';
export const DISCARDING_FILE = 'discarding.jsonl';
export const DEAD_LETTERS_FOLDER = 'dead-letters';
export const CORRUPT_FOLDER = 'corrupt';
export const STAGING_PREFIX = 'new-';
export const REMOVED_PREFIX = 'removed-';

const JOURNAL_FOLDER = /^journal-[a-z0-9]+$/;
const ADOPTED_FOLDER = /^adopted-\d+-[a-z0-9]+$/;
const SEGMENT_FILE = /^segment-\d+\.jsonl$/;
const NAME_FOLDER = /^[a-z0-9-]*-[0-9a-f]{16}$/;
const FIRST_LINE_BYTES = 4096;

export interface Owner {
  pid: number;
  host: string;
  /** When the journal was opened, in ms since the epoch. */
  startedAt: number;
}

export interface Header {
  name: string;
  target: string[];
  owner: Owner;
}

/** A journal's folder, at the top of its name's folder or inside the journal that adopted it. */
export interface JournalFolder {
  path: string;
  id: string;
  /** The newest format that any of its files declares. */
  format: number;
  /** Undefined when it is missing or damaged. */
  header: Header | undefined;
}

export function ownerHere(): Owner {
  return { pid: process.pid, host: hostname(), startedAt: now() };
}

export function randomId(): string {
  return Array.from({ length: 10 }, () => randomInt(36).toString(36)).join('');
}

/** The readable part is a hint. The hash keeps names apart, on file systems that ignore case too. */
export function nameFolder(dir: string, name: string): string {
  const hint = name
    .toLowerCase()
    .replace(/[^a-z0-9]+/g, '-')
    .slice(0, 32)
    .replace(/^-|-$/g, '');
  const hash = createHash('sha256').update(name, 'utf16le').digest('hex').slice(0, 16);
  return join(dir, `${hint || 'name'}-${hash}`);
}

export function journalPath(parent: string, id: string): string {
  return join(parent, `journal-${id}`);
}

export function adoptedPath(journal: string, rank: number, id: string): string {
  return join(journal, `adopted-${String(rank).padStart(6, '0')}-${id}`);
}

export function segmentPath(journal: string, number: number): string {
  return join(journal, `segment-${String(number).padStart(8, '0')}.jsonl`);
}

export function idOf(journal: string): string {
  return journal.slice(journal.lastIndexOf('-') + 1);
}

async function listMatching(folder: string, pattern: RegExp): Promise<string[]> {
  return (await listFolder(folder)).filter((name) => pattern.test(name)).map((name) => join(folder, name));
}

async function listNumbered(folder: string, pattern: RegExp): Promise<string[]> {
  const numberOf = (path: string) => Number(basename(path).split(/[-.]/)[1]);
  return (await listMatching(folder, pattern)).sort((left, right) => numberOf(left) - numberOf(right));
}

export function listNameFolders(dir: string): Promise<string[]> {
  return listMatching(dir, NAME_FOLDER);
}

/** The folder of one name, or of every name. */
export async function foldersOf(dir: string, name?: string): Promise<string[]> {
  return name === undefined ? listNameFolders(resolve(dir)) : [nameFolder(resolve(dir), name)];
}

export function isJournalName(name: string): boolean {
  return JOURNAL_FOLDER.test(name);
}

export function listJournalPaths(parent: string): Promise<string[]> {
  return listMatching(parent, JOURNAL_FOLDER);
}

export function listSegmentPaths(journal: string): Promise<string[]> {
  return listNumbered(journal, SEGMENT_FILE);
}

/** The first line of every file but the header. */
export function fileHeading(type: string): Body {
  return bodyOf({ type, format: FORMAT });
}

export function writeHeader(journal: string, id: string, header: Header): Promise<void> {
  const body = bodyOf({ type: 'journal', format: FORMAT, id, ...header });
  return replaceFile(join(journal, HEADER_FILE), encodeLines([body]));
}

function decodeHeader(line: Line | undefined): Header | undefined {
  const { name, target, owner } = line?.fields ?? {};
  if (typeof name !== 'string' || !Array.isArray(target) || !isFields(owner)) return undefined;
  const { pid, host, startedAt } = owner;
  if (typeof pid !== 'number' || typeof host !== 'string' || typeof startedAt !== 'number') return undefined;
  return { name, target: target.map(String), owner: { pid, host, startedAt } };
}

async function declaredFormat(path: string): Promise<number> {
  const readStart = async (fd: number) => (await openText({ path, fd })).read(0, FIRST_LINE_BYTES);
  const bytes = await unlessMissing(withFile(path, 'r', readStart));
  const format = bytes && splitLines({ bytes, offset: 0, unfinished: false })[0]?.fields?.format;
  return typeof format === 'number' ? format : 1;
}

async function describe(path: string): Promise<JournalFolder> {
  const line = await readFirstLine(join(path, HEADER_FILE));
  // A later format may checksum its lines differently, so the header's number is believed without one.
  let format = Number(/"format":\s*(\d+)/.exec(line?.bytes.toString('latin1', 0, FIRST_LINE_BYTES) ?? '')?.[1] ?? 0);
  for (const file of await listMatching(path, /\.jsonl$/)) format = Math.max(format, await declaredFormat(file));
  return { path, id: idOf(path), format: Math.max(format, 1), header: decodeHeader(line) };
}

/** The journals inside a journal and then that journal itself: backlog order. */
export async function describeFamily(path: string): Promise<JournalFolder[]> {
  const family: JournalFolder[] = [];
  for (const adopted of await listNumbered(path, ADOPTED_FOLDER)) family.push(...(await describeFamily(adopted)));
  return [...family, await describe(path)];
}

export function newestFormat(family: JournalFolder[]): number {
  return Math.max(...family.map((folder) => folder.format));
}

export function newerFormatError(path: string, format: number): FallbackError {
  return new FallbackError(
    'JOURNAL_IO',
    `${path} is in format ${format}, and this version reads only up to format ${FORMAT}. ` +
      'It was left untouched: upgrade redis-cluster-fallback to replay it.',
  );
}

/** Takes the folder out of sight in one step, so that a crash cannot leave records without their drops. */
export async function removeJournalFolder(path: string, parent: string): Promise<void> {
  const removed = join(parent, REMOVED_PREFIX + randomId());
  await unlessMissing(fs.promises.rename(path, removed));
  await unlessMissing(syncFolder(join(path, '..')));
  // What is left here is cleared by the next process that looks for journals to adopt.
  await fs.promises.rm(removed, { recursive: true, force: true }).catch(() => {});
}
