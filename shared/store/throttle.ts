import { UsageError } from '../errors.js';
import { sleep } from './lifetime.js';

// Time that may be made up after a late timer or a pause. It bounds a burst.
const SLACK_MS = 50;

/** One rate, shared by all transfers in one direction. */
export class Throttle {
  /** The most to move at once: a twentieth of a second's worth. */
  readonly slice: number;
  private paidUntil = 0;

  private constructor(private readonly bytesPerSecond: number) {
    this.slice = Math.min(Math.ceil(bytesPerSecond / 20), 1 << 20);
  }

  /** No limit, or zero, needs no throttle. */
  static of(bytesPerSecond: number | undefined): Throttle | undefined {
    if (bytesPerSecond === undefined || bytesPerSecond === 0) return undefined;
    if (!(bytesPerSecond > 0))
      throw new UsageError('A rate limit must be a positive number of bytes a second.');
    return new Throttle(bytesPerSecond);
  }

  async take(bytes: number, signal: AbortSignal): Promise<void> {
    const now = performance.now();
    this.paidUntil = Math.max(this.paidUntil, now - SLACK_MS) + (bytes * 1000) / this.bytesPerSecond;
    if (this.paidUntil > now) await sleep(this.paidUntil - now, signal);
  }
}
