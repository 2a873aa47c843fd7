// Preloaded into the command line. Kills it just before its Nth rename or removal of a file, given in DIE_AT.
const { promises } = require('node:fs');

let remaining = Number(process.env.DIE_AT);
for (const name of ['rename', 'unlink', 'rm']) {
  const original = promises[name];
  promises[name] = (...args) => {
    if (--remaining === 0) process.kill(process.pid, 'SIGKILL');
    return original(...args);
  };
}
