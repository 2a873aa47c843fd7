import type { Socket } from 'node:net';
import type { Bytes } from '../../commands/bytes.js';
import { LONG_ARGUMENT, rawArgument } from '../../commands/long-arguments.js';

// Each piece of a batch costs its own node in V8's string, so line ends are joined to the head that follows them.
const ARGUMENT_HEADS = Array.from({ length: 1024 }, (_, length) => `\r\n$${length}\r\n`);
/** Text is cut off at this length, before it is so long that joining it is costly. */
const PIECE_BYTES = 2 * LONG_ARGUMENT;

/** The bytes that a link has yet to write. Short arguments are joined, and long ones go to the socket as they are. */
export class Output {
  #pieces: (Bytes | Buffer)[] = [];
  #text = '';

  add(text: Bytes): void {
    this.#text += text;
  }

  /** `head` is the command's beginning, up to the line end after its name. */
  addCommand(head: Bytes, args: Bytes[]): void {
    let text = this.#text + head;
    for (let index = 0; index < args.length; index++) {
      const arg = rawArgument(args, index);
      const { length } = arg;
      text += length < ARGUMENT_HEADS.length ? ARGUMENT_HEADS[length] : `\r\n$${length}\r\n`;
      if (typeof arg === 'string' && text.length + length < PIECE_BYTES) {
        text += arg;
      } else {
        this.#pieces.push(text, arg);
        text = '';
      }
    }
    this.#text = `${text}\r\n`;
  }

  writeTo(socket: Socket): void {
    const pieces = this.#pieces;
    const text = this.#text;
    this.#text = '';
    if (pieces.length === 0) {
      socket.write(text, 'latin1');
      return;
    }
    this.#pieces = [];
    socket.cork();
    for (const piece of pieces) socket.write(piece, 'latin1');
    socket.write(text, 'latin1');
    socket.uncork();
  }
}
