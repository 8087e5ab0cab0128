import { LarderError, NotFoundError } from '../../shared/errors.js';
import { checkKey, checkPrefix, checkRange } from '../../shared/store/keys.js';
import type { ByteRange, PutOptions, Store } from '../../shared/store/store.js';

/** A store in memory. Tests may read and change `objects` and replace `now`. */
export class MemoryStore implements Store {
  readonly url = '/memory';
  private closed = false;

  constructor(
    public now: () => number = Date.now,
    readonly objects = new Map<string, { body: Buffer; modified: number }>(),
  ) {}

  /** Another handle on the same objects, as a second process would have. */
  reopen() {
    return new MemoryStore(() => this.now(), this.objects);
  }

  /** An independent copy. */
  clone() {
    const objects = [...this.objects].map(
      ([key, it]) => [key, { ...it, body: Buffer.from(it.body) }] as const,
    );
    return new MemoryStore(this.now, new Map(objects));
  }

  async put(key: string, body: Uint8Array, options: PutOptions = {}) {
    this.check(key);
    if (options.ifAbsent && this.objects.has(key)) return;
    this.objects.set(key, { body: Buffer.from(body), modified: this.now() });
  }

  async get(key: string, range?: ByteRange) {
    this.check(key);
    if (range) checkRange(range);
    const body = this.objects.get(key)?.body;
    if (!body) throw new NotFoundError(`${this.url}/${key} does not exist.`);
    return Buffer.from(range ? body.subarray(range.offset, range.offset + range.length) : body);
  }

  async head(key: string) {
    this.check(key);
    return this.objects.has(key) ? this.info(key) : undefined;
  }

  async list(prefix: string) {
    this.check();
    checkPrefix(prefix);
    return [...this.objects.keys()].filter((key) => key.startsWith(prefix)).map((key) => this.info(key));
  }

  async delete(keys: readonly string[]) {
    for (const key of keys) this.check(key);
    for (const key of keys) this.objects.delete(key);
  }

  close() {
    this.closed = true;
  }

  private check(key?: string) {
    if (this.closed) throw new LarderError('The store has been closed; open the repository again.');
    if (key !== undefined) checkKey(key);
  }

  private info(key: string) {
    const { body, modified } = this.objects.get(key)!;
    return { key, size: body.length, modified };
  }
}
