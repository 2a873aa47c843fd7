#!/usr/bin/env node
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Command, CommanderError } from 'commander';
import { toError } from '../errors.js';
import { addCheckCommand } from './check/command.js';
import { addDiscardCommand } from './discard.js';
import { addDoctorCommand } from './doctor/command.js';
import { EXIT, exitCodeOf } from './exit.js';
import { addExportCommand } from './go-files/export.js';
import { addImportCommand } from './go-files/import.js';
import { addInspectCommand } from './inspect.js';
import { printJson, warn } from './output.js';
import { addReplayCommand } from './replay/command.js';
import { addStatusCommand } from './status.js';
import { hideSecrets } from './target/addresses.js';

const EXIT_CODES = `
Exit codes:
  0  fine
  1  the command found a problem
  2  bad usage or set-up
  3  the command could not finish: unreachable, or timed out`;

function createProgram(): Command {
  const { version } = JSON.parse(readFileSync(join(__dirname, '../../package.json'), 'utf8'));
  // Subcommands inherit these settings, so they come first.
  const program = new Command('redis-cluster-fallback')
    .description('Look into, drain and check what redis-cluster-fallback keeps during an outage.')
    .version(version)
    .exitOverride()
    // Commander repeats what it could not parse, which may be a URL with a password.
    .configureOutput({
      outputError: (text, write) => write(hideSecrets(text, process.argv.slice(2))),
    })
    .showHelpAfterError('Add --help to see the usage.')
    .addHelpText('afterAll', EXIT_CODES);
  addStatusCommand(program);
  addInspectCommand(program);
  addReplayCommand(program);
  addDiscardCommand(program);
  addDoctorCommand(program);
  addImportCommand(program);
  addExportCommand(program);
  addCheckCommand(program);
  return program;
}

/** A command sets `process.exitCode` for what it found, and throws when it cannot go on. */
async function main(): Promise<void> {
  // A reader such as `head` may leave before the output ends.
  process.stdout.on('error', (error: NodeJS.ErrnoException) => {
    if (error.code !== 'EPIPE') warn(`error: ${error.message}`);
    process.exit(error.code === 'EPIPE' ? process.exitCode : EXIT.unfinished);
  });
  try {
    await createProgram().parseAsync();
  } catch (thrown) {
    if (thrown instanceof CommanderError) {
      process.exitCode = thrown.exitCode === 0 ? EXIT.fine : EXIT.usage;
      return;
    }
    const error = toError(thrown);
    process.exitCode = exitCodeOf(error);
    const message = hideSecrets(error.message, process.argv.slice(2));
    warn(`error: ${message}`);
    if (process.argv.includes('--json')) printJson({ error: message, exitCode: process.exitCode });
  }
}

void main();
