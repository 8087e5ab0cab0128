import { setMaxListeners } from 'node:events';
import { setTimeout } from 'node:timers/promises';
import { LarderError } from '../errors.js';

/** Joins the caller's signal and `close()` into the one signal that stops a store's work. */
export class Lifetime {
  private readonly controller = new AbortController();
  readonly signal: AbortSignal = this.controller.signal;
  private readonly forward = (): void => this.controller.abort(this.outer?.reason);

  constructor(private readonly outer?: AbortSignal) {
    setMaxListeners(0, this.signal);
    if (outer?.aborted) this.forward();
    else outer?.addEventListener('abort', this.forward, { once: true });
  }

  close(): void {
    this.outer?.removeEventListener('abort', this.forward);
    this.controller.abort(new LarderError('The store has been closed; open the repository again.'));
  }
}

/** Rejects with the signal's own reason, which `setTimeout` would wrap. */
export async function sleep(milliseconds: number, signal: AbortSignal): Promise<void> {
  await setTimeout(milliseconds, undefined, { signal }).catch(() => signal.throwIfAborted());
}

/** Stops waiting for work that cannot itself be stopped. */
export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    if (signal.aborted) abort();
    else signal.addEventListener('abort', abort, { once: true });
    work.finally(() => signal.removeEventListener('abort', abort)).then(resolve, reject);
  });
}
