import fs from 'node:fs';
import { crc32 } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { decodeLine, encodeLines } from '../../../src/journal/format/line.js';
import { decodeRecord, encodeRecord } from '../../../src/journal/format/record.js';
import { listJournals, pendingRecords } from '../../../src/journal/survey.js';
import { append, createScene, drain, keysIn, set } from '../scene.js';

const utf8 = (text) => Buffer.from(text).toString('latin1');
const bytes = fc.oneof(
  fc.string(),
  fc.string({ unit: 'binary' }).map(utf8),
  fc.string({ unit: fc.constantFrom('"', '\\', '\n', '\x1b', '\x7f', '\x9b', '\u202e', 'é', '{"crc":"') }).map(utf8),
  fc.uint8Array().map((array) => Buffer.from(array).toString('latin1')),
);
const time = fc.double({ noNaN: true, noDefaultInfinity: true }).map((value) => value + 0);
const operation = fc.record(
  { name: fc.string(), key: bytes, args: fc.array(bytes), deadline: time, from: time, was: fc.string() },
  { requiredKeys: ['name', 'key', 'args'] },
);
const base = fc.record(
  {
    key: bytes,
    type: fc.constantFrom('none', 'zset'),
    items: fc.array(bytes),
    absent: fc.array(bytes),
    deadline: time,
  },
  { requiredKeys: ['key', 'type', 'items'] },
);
const draft = fc.record(
  { slot: fc.nat(16383), at: time, operations: fc.array(operation), bases: fc.array(base), sent: time, shift: time },
  { requiredKeys: ['slot', 'at', 'operations'] },
);

function edit(path, change) {
  fs.writeFileSync(path, change(fs.readFileSync(path, 'latin1')), 'latin1');
}

test('any record comes back as given, from a line of valid JSON without control characters', () => {
  const property = fc.property(draft, (given) => {
    const line = encodeLines([encodeRecord(given, 'abc', 7)]);
    expect(decodeRecord(decodeLine(line, 0, line.length))).toEqual({ ...given, origin: 'abc', seq: 7 });
    const text = new TextDecoder('utf-8', { fatal: true }).decode(line.subarray(0, -1));
    expect(text).not.toMatch(/[\p{Cc}\u202e]/u);
    expect(Number.parseInt(JSON.parse(text).crc, 16)).toBe(crc32(line.subarray(18, -1)));
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test('text stays readable', async () => {
  const scene = createScene();
  await append(await scene.open(), set(utf8('città'), utf8('東京 "x"\n')));
  expect(scene.text()).toContain('"key":"città","args":["東京 \\"x\\"\\n"]');
});

test.each([2, 40, 130])('a last record that lacks its final %i bytes is dropped quietly', async (missing) => {
  const scene = createScene();
  await scene.leave(set('a', ''), set('b', ''));
  edit(scene.segments()[0], (text) => text.slice(0, -missing));
  expect(keysIn(await drain(await scene.open()))).toEqual(['a']);
  expect(scene.problems).toEqual([]);
});

test.each([
  ['a changed byte', (text) => text.replace('secret', 'secreT')],
  ['a lost newline', (text) => text.replace('secret"]}]}\n', 'secret"]}]}\0')],
])('a record with %s is reported once and set aside, and later ones are kept', async (_, change) => {
  const scene = createScene();
  await scene.leave(set('a', ''), set('b', 'secret'), set('c', ''));
  edit(scene.segments()[0], change);
  expect(await listJournals(scene.dir)).toMatchObject([{ writes: 2, corruptLines: 1 }]);
  await (await scene.open()).close();
  expect(keysIn(await drain(await scene.open()))).toEqual(['a', 'c']);
  expect(scene.problems.map(({ message }) => message)).toEqual([expect.stringContaining('1 corrupt line')]);
  expect(scene.problems[0].message).not.toContain('secre');
  expect(fs.readFileSync(scene.paths(/corrupt\/./)[0], 'utf8')).toContain('"key":"b"');
});

test('a record damaged after it was indexed does not hold up its slot', async () => {
  const scene = createScene();
  const journal = await scene.open();
  await append(journal, set('a', 'old'), set('b', ''));
  edit(scene.segments()[0], (text) => text.replace('old', 'odd'));
  expect((await journal.readBatches([1], { perSlot: 1, records: 1, bytes: 1 })).map(keysIn)).toEqual([['b']]);
  expect([journal.pending(1), scene.problems.length]).toEqual([1, 1]);
});

test('a journal whose header is corrupt keeps its records', async () => {
  const scene = createScene();
  await scene.leave(set('a', ''));
  edit(scene.paths(/journal.jsonl/)[0], () => 'nonsense');
  expect(keysIn(await drain(await scene.open()))).toEqual(['a']);
  expect(scene.problems).toHaveLength(1);
});

test.each([
  [/journal.jsonl/, '{"format":3,"framing":"unknown"}\n'],
  [/segment/, encodeLines(['"type":"segment","format":3}'])],
])('a newer format in %s is reported once and left untouched', async (file, content) => {
  const scene = createScene();
  const id = await scene.leave(set('a', ''));
  fs.writeFileSync(scene.paths(file)[0], content);
  const files = () => scene.paths(new RegExp(`${id}/`)).map((path) => [path, fs.readFileSync(path, 'latin1')]);
  const before = files();
  const journal = await scene.open();
  await journal.adopt({ deadFor: 0 });
  await journal.sweep();
  await journal.close();
  expect(files()).toEqual(before);
  expect(scene.problems.map(({ message }) => message)).toEqual([expect.stringContaining('format 3')]);
  const [summary] = await listJournals(scene.dir);
  expect(summary).toMatchObject({ format: 3, readable: false, writes: 0 });
  await expect(pendingRecords(summary.path).next()).rejects.toMatchObject({ code: 'JOURNAL_IO' });
});

test('whatever the damage, the reader invents nothing and keeps every sound record', async () => {
  const scene = createScene();
  const drafts = fc.sample(draft, { seed: 2, numRuns: 12 }).map((sample) => ({ ...sample, slot: 1 }));
  const origin = await scene.leave(...drafts);
  const [segment] = scene.segments();
  const folder = segment.slice(0, segment.lastIndexOf('/'));
  const lines = fs.readFileSync(segment, 'latin1').split(/(?<=\n)/);
  fs.writeFileSync(`${folder}/drops.jsonl`, encodeLines(['"type":"drop","through":[[2,12],[11,12]]}']));
  const pristine = `${scene.root}/pristine`;
  fs.cpSync(scene.dir, pristine, { recursive: true });
  const cut = fc.record({
    file: fc.constantFrom(segment, segment, segment, `${folder}/drops.jsonl`, `${folder}/journal.jsonl`),
    at: fc.nat(),
    length: fc.oneof(fc.nat(2), fc.nat(3000)),
    insert: fc.oneof(bytes, fc.constantFrom('\n', '\0'.repeat(512), '{"crc":"', lines[1].slice(0, 60))),
  });
  const shapeless = fc.array(fc.jsonValue({ maxDepth: 2 }), { maxLength: 2 });
  const property = fc.asyncProperty(fc.array(cut, { maxLength: 5 }), shapeless, async (cuts, values) => {
    fs.rmSync(scene.dir, { recursive: true });
    fs.cpSync(pristine, scene.dir, { recursive: true });
    for (const value of values) {
      const fields = { type: 'record', origin, seq: 99, slot: 1, at: 1, operations: [value] };
      fs.appendFileSync(segment, encodeLines([utf8(JSON.stringify(fields).slice(1))]));
    }
    for (const { file, at, length, insert } of cuts) {
      edit(file, (text) => {
        const start = at % (text.length + 1);
        return text.slice(0, start) + insert + text.slice(start + length);
      });
    }
    const damaged = fs.readFileSync(segment, 'latin1');
    const [{ readable }] = await listJournals(scene.dir);
    const sound = drafts
      .map((given, index) => ({ ...given, origin, seq: index + 1 }))
      .filter(({ seq }) => readable && damaged.includes(lines[seq]));
    const journal = await scene.open();
    expect(await drain(journal)).toEqual(sound);
    await journal.close();
  });
  await fc.assert(property, { seed: 3, numRuns: 100 });
});
