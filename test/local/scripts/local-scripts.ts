import { toBytes } from '../../../src/commands/bytes.js';
import { Request } from '../../../src/commands/request.js';
import { runScript } from '../../../src/fallback/scripts/run-script.js';
import { LocalTier } from '../local-tier.js';

/** A local tier that takes EVAL too. */
export class LocalScripts extends LocalTier {
  /** What the last script would journal. */
  operations = [];

  run([name, ...args], strict = false) {
    if (!name.startsWith('eval')) return super.run([name, ...args], strict);
    const { now, wallOffset, entry, server } = this;
    this.operations = [];
    const context = { now, wallOffset, strict, entry, server, operations: this.operations };
    return runScript(Request.internal(name, args.map(toBytes)), context);
  }

  eval(source, keys = [], args = []) {
    return this.run(['eval', source, `${keys.length}`, ...keys, ...args]);
  }
}
