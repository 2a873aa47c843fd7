import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { localCommands } from '../../src/local/commands/table.js';

it('docs/commands.md lists each command of the local tier as the table describes it', () => {
  const listed = [];
  let heading = '';
  for (const line of readFileSync('docs/commands.md', 'utf8').split('\n')) {
    if (line.startsWith('#')) heading = line.replace(/^#+ /, '');
    const [, names, description] = /^\| (`[A-Z`, ]+`) (\|.*)/.exec(line) ?? [];
    for (const name of names?.split(', ') ?? []) listed.push(`${heading} | ${name} ${description}`);
  }
  const described = localCommands().map(
    ({ group, name, behaviour, replay = '–' }) => `${group} | \`${name.toUpperCase()}\` | ${behaviour} | ${replay} |`,
  );
  expect(listed.sort()).toEqual(described.sort());
});
