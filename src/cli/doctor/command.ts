import type { Command } from 'commander';
import { toError } from '../../errors.js';
import { EXIT } from '../exit.js';
import { DEFAULT_DIR } from '../folder.js';
import { count, print, printJson } from '../output.js';
import { addTargetOptions, findTarget, type Target, type TargetOptions } from '../target.js';
import { checkFolder } from './disk.js';
import { type Finding, problem } from './finding.js';
import { checkCoverage, checkEviction, checkReach, checkReplicas, type Visit, visitNodes } from './nodes.js';
import { checkRights } from './rights.js';

interface DoctorOptions extends TargetOptions {
  dir: string;
  json?: boolean;
}

async function checkRedis(target: Target): Promise<Finding[]> {
  let nodes: Visit[];
  try {
    nodes = await visitNodes(target);
  } catch (error) {
    if (!toError(error).message.startsWith('NOPERM')) throw error;
    const fix = `On every node: ACL SETUSER ${target.connection.username ?? 'default'} +cluster|slots`;
    return [problem('rights', 'Without cluster|slots, no node can be found, and nothing else was checked.', fix)];
  }
  try {
    return [
      ...checkReach(nodes),
      ...(target.kind === 'cluster' ? await checkCoverage(nodes) : []),
      ...(await checkReplicas(nodes, target.kind)),
      ...(await checkEviction(nodes)),
      ...(await checkRights(nodes, target)),
    ];
  } finally {
    for (const { connection } of nodes) connection?.disconnect();
  }
}

async function doctor(options: DoctorOptions): Promise<void> {
  const target = await findTarget(options);
  const findings = [...(await checkRedis(target)), ...(await checkFolder(options.dir))];
  const problems = findings.filter(({ level }) => level === 'problem').length;
  const warnings = findings.filter(({ level }) => level === 'warning').length;
  process.exitCode = problems > 0 ? EXIT.problem : EXIT.fine;
  if (options.json) {
    printJson({ kind: target.kind, problems, warnings, findings });
    return;
  }
  for (const finding of findings) {
    print(`${finding.level.padEnd(8)} ${finding.check.padEnd(9)} ${finding.message}`);
    if (finding.level !== 'ok') print(`${''.padEnd(18)} Fix: ${finding.fix}`);
  }
  print('', `${count(problems, 'problem')}, ${count(warnings, 'warning')}.`);
}

export function addDoctorCommand(program: Command): void {
  addTargetOptions(program.command('doctor').description('check that Redis and the folder are ready for an outage'))
    .option('--dir <folder>', "the client's fallback.dir", DEFAULT_DIR)
    .option('--json', 'print JSON')
    .action(doctor);
}
