// What the functions and the construct must agree on.
export const METRIC_NAMESPACE = 'Larder';

/** Errors that another try would only repeat. */
export const FINAL_ERRORS = ['UsageError', 'DamageError', 'UnsupportedError', 'JobFailedError'];

/** The metric for a figure of a job's report: `vacuum` and `bytesFreed` give `VacuumBytesFreed`. */
export function metricName(job: string, figure: string): string {
  return [job, figure].map((word) => word[0].toUpperCase() + word.slice(1)).join('');
}
