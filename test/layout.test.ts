import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, normalize, sep } from 'node:path';
import { expect, test } from 'vitest';

const SOURCE = join(__dirname, '../src');

// A folder may import itself and any folder of a lower rank. Files at the top, such as errors.ts, serve all.
const RANKS = {
  time: -1,
  commands: 0,
  connection: 1,
  local: 1,
  journal: 1,
  routing: 2,
  fallback: 3,
  client: 4,
  adapters: 5,
  testing: 5,
  cli: 5,
};
const FORBIDDEN = ['routing > local', 'routing > journal'];

const imports = new Map(
  readdirSync(SOURCE, { recursive: true })
    .filter((file) => /\.[cm]?ts$/.test(file))
    .map((file) => {
      const found = readFileSync(join(SOURCE, file), 'utf8').matchAll(/(?:from |import |import\()'(\.[^']+)js'/g);
      return [file, [...found].map(([, path]) => normalize(join(dirname(file), `${path}ts`)))];
    }),
);

function reachableFrom(file) {
  const reached = new Set(imports.get(file));
  for (const next of reached) for (const target of imports.get(next) ?? []) reached.add(target);
  return reached;
}

test('no file imports itself through others, type imports included', () => {
  expect(imports.size).toBeGreaterThan(100);
  expect([...imports.keys()].filter((file) => reachableFrom(file).has(file))).toEqual([]);
});

test('imports run one way between folders', () => {
  const folderOf = (file) => (file.includes(sep) ? file.split(sep)[0] : undefined);
  const wrong = [...imports].flatMap(([file, targets]) =>
    targets
      .filter((target) => {
        const [from, to] = [folderOf(file), folderOf(target)];
        return from && to && from !== to && (!(RANKS[to] < RANKS[from]) || FORBIDDEN.includes(`${from} > ${to}`));
      })
      .map((target) => `${file} imports ${target}`),
  );
  expect(wrong).toEqual([]);
});
