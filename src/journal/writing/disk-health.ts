import fs from 'node:fs';
import { join } from 'node:path';
import { ioError, syncFile, TEMPORARY_SUFFIX, withFile, writeAt } from '../disk.js';

const PROBE = Buffer.alloc(4096, ' ');

/** Knows whether the folder takes writes: from those that are made, and from a probe while there are none. */
export class DiskHealth {
  readonly #folder: string;
  readonly #onChange: (fault: Error | undefined) => void;
  #fault: Error | undefined;
  #failures = 0;

  constructor(folder: string, onChange: (fault: Error | undefined) => void) {
    this.#folder = folder;
    this.#onChange = onChange;
  }

  get fault(): Error | undefined {
    return this.#fault;
  }

  note(fault?: Error): void {
    if (fault) this.#failures++;
    if (!fault && !this.#fault) return;
    this.#fault = fault;
    this.#onChange(fault);
  }

  /** Never rejects. */
  async probe(): Promise<void> {
    const path = join(this.#folder, `probe${TEMPORARY_SUFFIX}`);
    const failures = this.#failures;
    try {
      await withFile(path, 'w', async (fd) => {
        await writeAt(fd, 0, PROBE);
        // A sync would keep an idle app's disk awake, so it is asked only of one that has failed.
        if (this.#fault) await syncFile(fd);
      }).finally(() => fs.promises.unlink(path).catch(() => {}));
      if (failures === this.#failures) this.note();
    } catch (cause) {
      this.note(ioError('write the journal', this.#folder, cause));
    }
  }
}
