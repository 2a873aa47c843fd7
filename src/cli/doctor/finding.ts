export type Check = 'reach' | 'sentinels' | 'coverage' | 'replicas' | 'eviction' | 'rights' | 'folder';

/** A `problem` defeats the fallback or breaks a promise. A `warning` weakens it, or could not be checked. */
export type Finding =
  | { check: Check; level: 'ok'; message: string }
  | { check: Check; level: 'warning' | 'problem'; message: string; fix: string };

export function ok(check: Check, message: string): Finding {
  return { check, level: 'ok', message };
}

export function warning(check: Check, message: string, fix: string): Finding {
  return { check, level: 'warning', message, fix };
}

export function problem(check: Check, message: string, fix: string): Finding {
  return { check, level: 'problem', message, fix };
}

/** The findings that there are, or else the one that says all is well. */
export function orElse(findings: (Finding | false | undefined)[], allWell: Finding): Finding[] {
  const found = findings.filter((finding) => finding !== false && finding !== undefined);
  return found.length > 0 ? found : [allWell];
}
