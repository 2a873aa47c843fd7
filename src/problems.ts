/**
 * The standing reasons why an outage would lose or refuse writes, or why pending ones have no way out. Whoever finds
 * one raises it under a name, and clears it when it no longer holds.
 */
export class Problems {
  readonly #standing = new Map<string, Error>();
  readonly #onRaised: (error: Error) => void;

  /** `onRaised` hears of each problem once, however often it is raised while it stands. */
  constructor(onRaised: (error: Error) => void) {
    this.#onRaised = onRaised;
  }

  /** The message says what is wrong and what to do. It goes to the log, so it holds no value or password. */
  raise(name: string, error: Error): void {
    const isNew = !this.#standing.has(name);
    this.#standing.set(name, error);
    if (isNew) this.#onRaised(error);
  }

  clear(name: string): void {
    this.#standing.delete(name);
  }

  list(): Error[] {
    return [...this.#standing.values()];
  }
}
