import { type Jobs, jobs } from './jobs.js';

export interface JobRequest {
  readonly name: keyof Jobs;
  readonly args: unknown[];
}

export type JobResponse = { result: unknown } | { error: string };

process.on('message', async ({ name, args }: JobRequest) => {
  let response: JobResponse;
  try {
    response = { result: await Reflect.apply(jobs[name], jobs, args) };
  } catch (error) {
    response = { error: error instanceof Error ? (error.stack ?? error.message) : String(error) };
  }
  process.send?.(response);
});

// An orderly exit is what writes the CPU profile.
process.on('disconnect', () => process.exit());
