import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { localCommands } from '../../src/local/commands/table.js';

it('docs/commands.md lists each command of the local tier as the table describes it', () => {
  const listed = [];
  let heading = '';
  for (const line of readFileSync('docs/commands.md', 'utf8').split('\n')) {
    if (line.startsWith('#')) heading = line.replace(/^#+ /, '');
    else if (/^\| `[A-Z]+` \|/.test(line)) listed.push(`${heading} ${line}`);
  }
  expect(listed).toEqual(
    localCommands().map(
      ({ group, name, behaviour, replay = '–' }) => `${group} | \`${name.toUpperCase()}\` | ${behaviour} | ${replay} |`,
    ),
  );
});
