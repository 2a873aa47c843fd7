import { execFile } from 'node:child_process';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { temporaryFolder } from './reaper.js';

const run = promisify(execFile);

export interface Certificates {
  /** The authority's certificate, as PEM. */
  readonly ca: string;
  readonly caFile: string;
  readonly certificateFile: string;
  readonly keyFile: string;
}

/** A throw-away authority, and a certificate that is valid for `localhost` and for no IP address. */
export async function createCertificates(): Promise<Certificates> {
  const folder = temporaryFolder('tls');
  const openssl = (line: string) =>
    run('openssl', line.split(' '), { cwd: folder }).catch((cause: Error) => {
      throw new Error(`The tls option needs a working openssl on PATH: ${cause.message}`, { cause });
    });
  await writeFile(join(folder, 'server.ext'), 'subjectAltName=DNS:localhost\n');
  await openssl('ecparam -name prime256v1 -genkey -noout -out ca.key');
  await openssl('ecparam -name prime256v1 -genkey -noout -out server.key');
  await openssl('req -x509 -new -sha256 -key ca.key -days 2 -subj /CN=local-cluster-ca -out ca.crt');
  await openssl('req -new -sha256 -key server.key -subj /CN=localhost -out server.csr');
  await openssl(
    'x509 -req -sha256 -in server.csr -CA ca.crt -CAkey ca.key -set_serial 1 -days 2 -extfile server.ext -out server.crt',
  );
  const caFile = join(folder, 'ca.crt');
  return {
    ca: await readFile(caFile, 'utf8'),
    caFile,
    certificateFile: join(folder, 'server.crt'),
    keyFile: join(folder, 'server.key'),
  };
}
