import * as v from 'valibot';
import type { KeylessRepository } from '../catalog/config.js';
import { UsageError } from '../errors.js';
import {
  execute,
  type Job as EngineJob,
  type JobResult,
  type Progress,
  type Round,
  type Saved,
} from './engine.js';
import type { Job, JobContext } from './job.js';
import { abridge, publishReport, type Report, reportSchema } from './report.js';
import { bucketState, memoryState, newRunId } from './state.js';

const FINISHED = 'finished';

export type { JobResult };
export type AnyJob<Options = unknown, Details = unknown> =
  Job<Options, Details> | EngineJob<Options, Details>;

export interface RunSettings {
  now?: () => number;
  warn?: (message: string) => void;
  /** Told, in a line, how far the run has got. */
  onProgress?: (line: string) => void;
  /** Where bulk state goes. Steps in separate processes need `bucket`. */
  state?: 'memory' | 'bucket';
  /** Milliseconds from the start of a step to its deadline. */
  stepTime?: number;
  sliceBits?: JobContext['sliceBits'];
}

export function parseOptions<Options>(job: AnyJob<Options>, given: unknown): Options {
  const result = v.safeParse('run' in job ? job.options : job.schemas.options, given, { abortEarly: true });
  if (result.success) return result.output;
  const [issue] = result.issues;
  throw new UsageError(
    `The ${job.name} option "${v.getDotPath(issue) ?? ''}" is not valid. ${issue.message}.`,
  );
}

async function conclude<Options, Details>(
  job: Job<Options, Details>,
  context: JobContext,
  options: Options,
): Promise<JobResult<Details>> {
  const { details, status, dryRun, figures, problems } = await job.finish(context, options);
  const finished = Math.floor(context.now());
  const report = {
    job: job.name,
    run: context.run,
    finished,
    status,
    dryRun,
    figures,
    problems: abridge(problems),
  };
  await publishReport(context, report);
  return { report, details };
}

/** The last step of a run. Called again, it gives the same report. */
export async function finishJob<Options>(
  job: Job<Options>,
  context: JobContext,
  options: Options,
): Promise<Report> {
  let report = await context.state.get(FINISHED, reportSchema);
  if (!report) {
    ({ report } = await conclude(job, context, options));
    await context.state.put(FINISHED, report);
  }
  await context.state.clearExcept(FINISHED);
  return report;
}

/** Runs every step of a job in this process, one after another. `given` is checked against the job's schema. */
export async function runJob<Options, Details>(
  job: AnyJob<Options, Details>,
  { store, config, memory }: KeylessRepository,
  given: Partial<Options>,
  {
    now = Date.now,
    warn = () => {},
    onProgress,
    state: place,
    stepTime = Infinity,
    sliceBits,
  }: RunSettings = {},
): Promise<JobResult<Details>> {
  const options = parseOptions(job, given);
  const run = newRunId();
  if ('run' in job) {
    async function* resultsOf({ name, size, work }: Round): AsyncGenerator<Progress> {
      for (let index = 0; index < size; index++) {
        onProgress?.(`${job.name}: ${name}${size > 1 ? `, part ${index + 1} of ${size}` : ''}`);
        let progress = await work(index);
        while (!progress.isDone) progress = await work(index, progress);
        yield progress;
      }
    }
    const setting = { store, config, memory, run, now, warn, sliceBits, isLate: () => false };
    const result = await execute(job, options, setting, {
      save: async (value) => ({ value }),
      load: async <Value>(saved: Saved<Value>) => (saved as { value: Value }).value,
      perform: (round) => round.reduce(resultsOf(round)),
    });
    if (!job.keepsNoReport) await publishReport(setting, result.report);
    return result;
  }
  const state = place === 'bucket' ? bucketState(store, job.name, run) : memoryState();
  const context = (): JobContext => ({
    store,
    config,
    memory,
    run,
    state,
    now,
    warn,
    sliceBits,
    deadline: now() + stepTime,
  });
  let cursor: unknown;
  do {
    onProgress?.(`${job.name}: planning`);
    const plan = await job.plan(context(), options, cursor);
    for (const [at, shard] of plan.shards.entries()) {
      onProgress?.(`${job.name}: part ${at + 1} of ${plan.shards.length}`);
      let step = await job.step(context(), options, shard);
      while (!step.done) step = await job.step(context(), options, shard, step.cursor);
    }
    cursor = plan.cursor;
  } while (cursor !== undefined);
  onProgress?.(`${job.name}: finishing`);
  const result = await conclude(job, context(), options);
  await state.put(FINISHED, result.report);
  await state.clearExcept(FINISHED);
  return result;
}
