import type { Command } from 'commander';
import { toError } from '../../errors.js';
import { EXIT, exitCodeOf } from '../exit.js';
import { DEFAULT_DIR } from '../folder.js';
import { count, print, printJson } from '../output.js';
import { type Access, addTargetOptions, readAccess, type TargetOptions } from '../target/access.js';
import { findTarget, type Target } from '../target/target.js';
import { checkFolder } from './disk.js';
import { type Finding, problem } from './finding.js';
import { checkCoverage, checkEviction, checkReplicas, type Visit, visitNodes } from './nodes.js';
import { checkReach, checkSentinels, checkUnlisted, explainSilence, findThroughJournals } from './reach.js';
import { checkRights } from './rights.js';

interface DoctorOptions extends TargetOptions {
  dir: string;
  json?: boolean;
}

async function checkRedis(target: Target, given: Access): Promise<Finding[]> {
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
      ...(target.kind === 'cluster' ? await checkUnlisted(given, nodes) : []),
      ...(target.kind === 'cluster' ? await checkCoverage(nodes) : []),
      ...(await checkReplicas(nodes, target.kind)),
      ...(await checkEviction(nodes)),
      ...(await checkRights(nodes, target)),
    ];
  } finally {
    for (const { connection } of nodes) connection?.disconnect();
  }
}

function printFindings(findings: Finding[]): void {
  for (const finding of findings) {
    print(`${finding.level.padEnd(8)} ${finding.check.padEnd(9)} ${finding.message}`);
    if (finding.level !== 'ok') print(`${''.padEnd(18)} Fix: ${finding.fix}`);
  }
}

/** When the nodes that were given are away, others of their cluster can still say what that means. */
async function findAnyNode(access: Access, options: DoctorOptions): Promise<Target> {
  try {
    return await findTarget(access);
  } catch (thrown) {
    const error = toError(thrown);
    if (exitCodeOf(error) !== EXIT.unfinished) throw error;
    const target = await findThroughJournals(access, options.dir);
    if (target) return target;
    if (!options.json)
      printFindings([
        explainSilence(error, access),
        ...(await checkSentinels(access)),
        ...(await checkFolder(options.dir)),
      ]);
    throw error;
  }
}

async function doctor(options: DoctorOptions): Promise<void> {
  const access = readAccess(options);
  const target = await findAnyNode(access, options);
  const findings = [
    ...(await checkSentinels(access)),
    ...(await checkRedis(target, access)),
    ...(await checkFolder(options.dir)),
  ];
  const problems = findings.filter(({ level }) => level === 'problem').length;
  const warnings = findings.filter(({ level }) => level === 'warning').length;
  process.exitCode = problems > 0 ? EXIT.problem : EXIT.fine;
  if (options.json) {
    printJson({ kind: target.kind, problems, warnings, findings });
    return;
  }
  printFindings(findings);
  print('', `${count(problems, 'problem')}, ${count(warnings, 'warning')}.`);
}

export function addDoctorCommand(program: Command): void {
  addTargetOptions(program.command('doctor').description('check that Redis and the folder are ready for an outage'))
    .option('--dir <folder>', "the client's fallback.dir", DEFAULT_DIR)
    .option('--json', 'print JSON')
    .action(doctor);
}
