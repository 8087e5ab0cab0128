// A store that promises only what S3 does: a write is seen by every later read, and a listing shows whatever
// was there for the whole of it.
import { LarderError, NotFoundError } from '../../shared/errors.js';
import type { ByteRange, PutOptions, Store } from '../../shared/store/store.js';
import type { Random } from './random.js';
import type { Actor, Scheduler } from './scheduler.js';

export class InjectedFault extends LarderError {}

/** Where a pause lets the most go on behind an actor's back: before it publishes, condemns or deletes. */
const RISKS: [RegExp, number][] = [
  [/^put snapshots.*_\w{64}$/, 0.45],
  [/^delete bundles/, 0.45],
  [/^delete snapshots/, 0.2],
  [/^(put|delete) marks\/census/, 0.05],
  [/^put (snapshots|marks|removed)/, 0.2],
  [/^put (condemned|bundles)/, 0.1],
  [/^get bundles/, 0.03],
];
/** And just after it has written, while it reads to see whether that was in time. */
const RISK_AFTER_WRITE = 0.25;
const USUAL_RISK = 0.01;
/** A slice's part of a folder, and the digits that name the slice. */
const SLICE_PREFIX = /^(bundles\/\w+\/|condemned\/)(?:[0-9a-f]{2}\/)?([0-9a-f]{1,4})$/;

/** The objects, as all actors share them. */
export class Objects {
  readonly stored = new Map<string, { body: Buffer; modified: number; label: string }>();
  /** Objects that were lost while their second copy stands in for them, and that nobody has deleted since. */
  readonly lost = new Set<string>();
  readonly trace: string[];
  /** Told of each change: with a body for a put, without for a delete. */
  onChange: (key: string, body?: Buffer) => void = () => {};
  /** Told of each write as it is let through. */
  onWrite: (request: string, store: ScheduledStore) => void = () => {};
  /** A prefix that listings leave out, which no real store may. */
  hidden?: string;
  private readonly aliases: Map<string, string>;

  constructor(
    readonly scheduler: Scheduler,
    readonly random: Random,
    /** `faults` is the chance of one in each write. Some stores ignore `ifAbsent`. */
    readonly habits: { faults: number; honoursIfAbsent: boolean },
    /** For a replica, its source's. */
    readonly source?: Objects,
  ) {
    this.trace = source?.trace ?? [];
    this.aliases = source?.aliases ?? new Map();
  }

  /** The 16 bits that choose a bundle's slice. They go by its alias too. */
  leadingBitsOf(id: string) {
    return (Number((this.aliases.get(id) ?? this.label(id)).slice(1, 4)) - 100) * 72;
  }

  /** What a listing of `prefix` shows now, in order. */
  under(prefix: string) {
    const [, folder = prefix, digits] = SLICE_PREFIX.exec(prefix) ?? [];
    const isInSlice = (key: string) =>
      this.leadingBitsOf(/[0-9a-f]{64}/.exec(key)[0]) >> (16 - 4 * digits.length) === parseInt(digits, 16);
    const found = [];
    for (const [key, { label }] of this.stored)
      if (key.startsWith(folder) && (!digits || isInSlice(key))) found.push({ key, label });
    return found.sort((a, b) => (a.label < b.label ? -1 : 1));
  }

  /** Ids depend on the machine, through owners and paths. Their aliases sort as randomly, but by the seed alone. */
  label(text: string) {
    return text.replace(/(?:\b[0-9a-f]{2}\/)?([0-9a-f]{16,})/g, (_, id) => {
      if (!this.aliases.has(id)) this.aliases.set(id, `#${100 + this.random.below(900)}${this.aliases.size}`);
      return this.aliases.get(id);
    });
  }

  put(key: string, body: Buffer, options?: PutOptions) {
    if (options?.ifAbsent && this.habits.honoursIfAbsent && this.stored.has(key)) return;
    this.lost.delete(key);
    this.stored.set(key, { body, modified: this.scheduler.now, label: this.label(key) });
    this.onChange(key, body);
  }

  delete(key: string) {
    if (this.stored.delete(key) || this.lost.delete(key)) this.onChange(key);
  }

  has(key: string) {
    return this.stored.has(key) || this.lost.has(key);
  }

  info(key: string) {
    const object = this.stored.get(key);
    return object && { key, size: object.body.length, modified: object.modified };
  }
}

/** One command's connection. */
export class ScheduledStore implements Store {
  readonly url: string;
  /** Whether a request has failed, so that the command may. */
  faulted = false;
  private crashed = false;
  private readsSinceWrite = Infinity;

  constructor(
    private readonly objects: Objects,
    readonly actor: Actor,
    readonly command = '',
    readonly startedAt = objects.scheduler.steps,
  ) {
    this.url = objects.source ? 's3://replica' : 's3://simulation';
  }

  put(key: string, given: Uint8Array, options?: PutOptions) {
    const body = Buffer.from(given);
    return this.write(`put ${key}`, () => this.objects.put(key, body, options));
  }

  async delete(keys: readonly string[]) {
    // One request, but not one step.
    const order = keys.length === 2 && this.objects.random.chance(0.5) ? keys.toReversed() : keys;
    for (const [at, key] of order.entries())
      await this.write(`delete ${key}`, () => this.objects.delete(key), at > 0 ? USUAL_RISK : undefined);
  }

  async get(key: string, range?: ByteRange) {
    await this.read(`get ${key}`);
    const body = this.objects.stored.get(key)?.body;
    if (!body) throw new NotFoundError(`${key} does not exist.`);
    return Buffer.from(range ? body.subarray(range.offset, range.offset + range.length) : body);
  }

  async head(key: string) {
    await this.read(`head ${key}`);
    return this.objects.info(key);
  }

  /** In pages, between which anything may happen. */
  async list(prefix: string) {
    const { random } = this.objects;
    // Most slices are empty. To answer at once is a schedule like any other, and spares thousands of turns.
    if (SLICE_PREFIX.test(prefix) && this.objects.under(prefix).length === 0 && random.chance(0.98))
      return [];
    const found = [];
    for (let after = ''; ;) {
      await this.read(`list ${prefix}`, after ? 0.08 : undefined);
      const rest = this.objects.under(prefix).filter(({ label }) => label > after);
      const page =
        rest.length > 1 && random.chance(0.4) ? rest.slice(0, 1 + random.below(rest.length - 1)) : rest;
      found.push(...page.map(({ key }) => this.objects.info(key)));
      if (page === rest) return prefix === this.objects.hidden ? [] : found;
      after = page.at(-1).label;
    }
  }

  close() {}

  private async arrive(request: string, risk: number) {
    const { scheduler, trace } = this.objects;
    if (!this.crashed) await scheduler.turn(this.actor, risk);
    if (this.crashed) throw new InjectedFault('The process was killed.');
    trace.push(`${this.actor.name} ${this.objects.label(request)}${this.objects.source ? ' (replica)' : ''}`);
  }

  /** A run's own records are many, and only its own steps race for them. */
  private isInstant(request: string) {
    return /^\w+ jobs\/\w+\//.test(request) && !this.crashed && this.objects.random.chance(0.95);
  }

  private async read(request: string, risk?: number) {
    if (this.isInstant(request)) return;
    const isChecking = risk === undefined && this.readsSinceWrite++ < 2;
    await this.arrive(request, risk ?? (isChecking ? RISK_AFTER_WRITE : riskOf(request)));
    if (this.objects.random.chance(this.objects.habits.faults / 10)) this.break('a failed read');
  }

  private async write(request: string, apply: () => void, risk = riskOf(request)) {
    const { random, scheduler, habits, trace } = this.objects;
    if (this.isInstant(request)) return apply();
    await this.actor.beforeWrite?.(request);
    await this.arrive(request, risk);
    this.objects.onWrite(request, this);
    if (/^put (snapshots|marks)/.test(request)) this.readsSinceWrite = 0;
    if (!random.chance(habits.faults)) return apply();
    const straggle = () => {
      trace.push(`(late) ${this.objects.label(request)}`);
      this.objects.onWrite(request, this);
      apply();
    };
    const fault = random.pick(['refused', 'lost reply', 'late arrival', 'retried']);
    if (fault === 'lost reply' || fault === 'retried') apply();
    if (fault === 'late arrival' || fault === 'retried') scheduler.stragglers.push(straggle);
    if (fault !== 'retried') this.break(fault);
  }

  /** Half the time the process dies too: whatever it goes on to do, the store hears no more of it. */
  private break(what: string): never {
    this.faulted = true;
    this.crashed = this.objects.random.chance(0.5);
    this.objects.trace.push(`${this.actor.name} meets ${what}${this.crashed ? ', and is killed' : ''}`);
    throw new InjectedFault(what);
  }
}

function riskOf(request: string) {
  return RISKS.find(([pattern]) => pattern.test(request))?.[1] ?? USUAL_RISK;
}
