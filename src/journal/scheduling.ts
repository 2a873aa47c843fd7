/** Runs tasks one at a time, in the order given. */
export class Serial {
  #last: Promise<unknown> = Promise.resolve();

  run<Result>(task: () => Promise<Result>): Promise<Result> {
    const result = this.#last.then(task);
    this.#last = result.catch(() => {});
    return result;
  }

  /** Makes a function that queues the task. Calls made before that run has started share it. */
  coalesce(task: () => Promise<void>): () => Promise<void> {
    let queued: Promise<void> | undefined;
    return () => {
      queued ??= this.run(() => {
        queued = undefined;
        return task();
      });
      return queued;
    };
  }

  idle(): Promise<unknown> {
    return this.#last;
  }
}

/** Like Promise.all, but a failure is thrown only once nothing is running any more. */
export async function finishAll(tasks: (Promise<unknown> | undefined)[]): Promise<void> {
  for (const result of await Promise.allSettled(tasks)) if (result.status === 'rejected') throw result.reason;
}

/** A promise together with the function that resolves it. */
export function deferred(): { promise: Promise<void>; finish(): void } {
  let finish = (): void => {};
  const promise = new Promise<void>((resolve) => {
    finish = resolve;
  });
  return { promise, finish };
}
