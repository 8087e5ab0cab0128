import { setTimeout as sleep } from 'node:timers/promises';
import { LarderError } from '../../shared/errors.js';
import type { ByteRange, PutOptions, Store } from '../../shared/store/store.js';

export interface StoreRequest {
  /** Counts from 0. */
  index: number;
  method: 'put' | 'get' | 'head' | 'list' | 'delete';
  /** The key, the prefix of a listing, or the first key of a delete. */
  key: string;
  keys?: readonly string[];
  range?: ByteRange;
  /** Sent by a put or returned by a get. */
  bytes: number;
}

export interface StoreFault {
  /** Milliseconds to wait first. */
  delay?: number;
  before?: (request: StoreRequest) => unknown;
  /** Fails without reaching the store. */
  error?: Error | true;
  after?: (request: StoreRequest) => unknown;
  /** Takes effect in the store, then fails. */
  loseReply?: boolean;
}

type Matcher = (request: StoreRequest) => boolean;

export class InjectedFault extends LarderError {}

/** Records requests to a store and scripts faults: `new FaultStore(store).at(3, { error: true })`. */
export class FaultStore implements Store {
  readonly requests: StoreRequest[] = [];
  readonly url: string;
  private rules: { matches: Matcher; fault: StoreFault; times: number }[] = [];

  constructor(readonly inner: Store) {
    this.url = inner.url;
  }

  /** Once: at that index, or at the first request that matches. */
  at(which: number | Matcher, fault: StoreFault) {
    return this.when(typeof which === 'number' ? ({ index }) => index === which : which, fault, 1);
  }

  /** At that index and ever after. With `error`, this is what a killed process looks like to the store. */
  from(first: number, fault: StoreFault) {
    return this.when(({ index }) => index >= first, fault);
  }

  when(matches: Matcher, fault: StoreFault, times = Infinity) {
    this.rules.push({ matches, fault, times });
    return this;
  }

  /** Forgets the faults and the log. */
  reset() {
    this.rules = [];
    this.requests.length = 0;
  }

  put(key: string, body: Uint8Array, options?: PutOptions) {
    return this.run({ method: 'put', key, bytes: body.length }, () => this.inner.put(key, body, options));
  }

  get(key: string, range?: ByteRange) {
    return this.run({ method: 'get', key, range, bytes: 0 }, () => this.inner.get(key, range));
  }

  head(key: string) {
    return this.run({ method: 'head', key, bytes: 0 }, () => this.inner.head(key));
  }

  list(prefix: string) {
    return this.run({ method: 'list', key: prefix, bytes: 0 }, () => this.inner.list(prefix));
  }

  delete(keys: readonly string[]) {
    return this.run({ method: 'delete', key: keys[0] ?? '', keys, bytes: 0 }, () => this.inner.delete(keys));
  }

  close() {
    this.inner.close();
  }

  private async run<T>(details: Omit<StoreRequest, 'index'>, call: () => Promise<T>) {
    const request = { index: this.requests.length, ...details };
    this.requests.push(request);
    const faults = this.rules
      .filter((rule) => rule.matches(request) && rule.times-- > 0)
      .map((it) => it.fault);
    const injected = (what: string) =>
      new InjectedFault(`Injected ${what} at request ${request.index} (${request.method} ${request.key}).`);

    for (const fault of faults) {
      if (fault.delay) await sleep(fault.delay);
      await fault.before?.(request);
      if (fault.error) throw fault.error === true ? injected('error') : fault.error;
    }
    try {
      const result = await call();
      if (Buffer.isBuffer(result)) request.bytes = result.length;
      if (faults.some((fault) => fault.loseReply)) throw injected('lost reply');
      return result;
    } finally {
      for (const fault of faults) await fault.after?.(request);
    }
  }
}
