import { join } from 'node:path';
import { DATA_FILES, type Runner } from '../../src/testing/servers/runner.js';

const REPOSITORY = join(__dirname, '..', '..');

// The shell becomes the server, so the id it writes is the server's.
const START = `mkdir -p "/data/$1" && cd "/data/$1" && printf '%s\\n' "$2" > redis.conf && echo $$ > pid &&
exec redis-server ./redis.conf $3 > log 2>&1`;

/**
 * Runs servers inside the one container of docker-compose.cluster.yml, whose ports are published under the same
 * numbers. Testcontainers removes the container if this process dies.
 */
export async function dockerRunner(ports: number[]): Promise<Runner> {
  const { DockerComposeEnvironment, Wait } = await import('testcontainers');
  const environment = await new DockerComposeEnvironment(REPOSITORY, 'docker-compose.cluster.yml')
    .withEnvironment({
      REDIS_FIRST_PORT: String(ports[0]),
      REDIS_LAST_PORT: String(ports.at(-1)),
      REDIS_STARTED_BY_LAUNCHER: '1',
    })
    .withWaitStrategy('redis-1', Wait.forLogMessage('Waiting for the launcher'))
    .up();
  const container = environment.getContainer('redis-1');
  const shell = (script: string, ...args: string[]) => container.exec(['sh', '-c', script, 'sh', ...args]);
  const { output: version } = await shell('redis-server --version');

  return {
    major: Number(/v=(\d+)/.exec(version)?.[1]),
    async start(port, config, flags) {
      const name = String(port);
      // Published ports arrive on the container's own interface. On the host they are bound to loopback.
      const exited = shell(
        START,
        name,
        `${config.replace('debug-command local', 'debug-command yes')}\nbind 0.0.0.0\nprotected-mode no`,
        flags.join(' '),
      )
        .then(() => shell('tail -n 30 "/data/$1/log"', name))
        .then(
          ({ output }) => output,
          (error: Error) => error.message,
        );
      return {
        pid: undefined,
        exited,
        async signal(signal) {
          await shell('kill -s "$2" "$(cat "/data/$1/pid")"', name, signal.slice('SIG'.length));
        },
      };
    },
    async removeData(port) {
      await shell('cd "/data/$1" && shift && rm -rf -- "$@"', String(port), ...DATA_FILES);
    },
    async close() {
      await environment.down({ removeVolumes: true });
    },
  };
}
