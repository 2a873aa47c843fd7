import { connect, type Socket } from 'node:net';
import { AbstractConnector, type RedisOptions } from 'ioredis';

/** Replies are parsed as they are read, so one buffer serves every socket. */
const readBuffer = Buffer.allocUnsafeSlow(256 * 1024);

/** Takes bytes that are valid only until it returns. */
type Reader = (chunk: Buffer) => void;

const readerSetters = new WeakMap<Socket, (reader: Reader) => void>();

/**
 * Opens a plain socket that can be read without Node's stream layer, which allocates 64 KiB for each read.
 * Until `readFrom` is called, it emits `data` like any other.
 */
export class DirectConnector extends AbstractConnector {
  readonly #options: RedisOptions;

  constructor(options: unknown) {
    super((options as RedisOptions).disconnectTimeout ?? 0);
    this.#options = options as RedisOptions;
  }

  async connect(): Promise<Socket> {
    const { path, host, port = 6379, family } = this.#options;
    let reader: Reader = (chunk) => socket.emit('data', Buffer.from(chunk));
    const callback = (length: number, filled: Uint8Array): boolean => {
      // Bun passes a buffer of its own and does not count its bytes, by which a slow server is told from a silent one.
      if (filled !== readBuffer)
        Object.defineProperty(socket, 'bytesRead', {
          value: socket.bytesRead + length,
          writable: true,
          configurable: true,
        });
      reader((filled as Buffer).subarray(0, length));
      return true;
    };
    const onread = { buffer: readBuffer, callback };
    const socket = connect(path ? { path, onread } : { host, port, family, onread });
    readerSetters.set(socket, (next) => {
      reader = next;
    });
    socket.once('error', (error) => {
      this.firstError = error;
    });
    this.connecting = true;
    this.stream = socket;
    return socket;
  }
}

/** Gives the reader all that arrives on a socket, whichever connector opened it. */
export function readFrom(socket: Socket, reader: Reader): void {
  const setReader = readerSetters.get(socket);
  if (setReader) setReader(reader);
  else socket.on('data', reader);
}
