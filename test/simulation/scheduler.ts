// Runs the actors' real code one store request at a time. Nothing else lets an actor wait, so the order in which
// requests are let through decides everything, and the seed decides that order.
import { setImmediate } from 'node:timers/promises';
import type { Random } from './random.js';

const MINUTE = 60_000;
const DAY = 24 * 60 * MINUTE;
/** What can pass between two commands, or during one stall. Five weeks outlasts a notice. */
const SPANS = [MINUTE, MINUTE, 2 * DAY, 7 * DAY, 7 * DAY, 35 * DAY];
const MAX_STEPS = 50_000;

export class Actor {
  readonly waiting: { proceed(): void; risk: number }[] = [];
  /** How many events must pass before it runs again. An event is another actor stalling or ending a command. */
  asleepFor = 0;
  done = false;
  /** Lets a scene hold it up at a write of its choosing. */
  beforeWrite?: (request: string) => Promise<void>;

  constructor(readonly name: string) {}
}

export class Scheduler {
  /** The store's clock. No two requests share a time, so that nothing is ever ordered by a random id. */
  now = Date.UTC(2030, 0, 1);
  steps = 0;
  stalls = 0;
  /** Requests that their senders gave up on, and that may reach the store all the same. */
  readonly stragglers: (() => void)[] = [];
  private readonly actors: Actor[] = [];
  private readonly failures: unknown[] = [];
  private readonly stickiness: number;
  private readonly stalling: number;
  private current?: Actor;

  constructor(private readonly random: Random) {
    this.stickiness = random.pick([0.5, 0.9, 0.98, 1, 1]);
    this.stalling = random.pick([0.3, 1, 1, 1.5]);
  }

  start(name: string, life: (actor: Actor) => Promise<void>) {
    const actor = new Actor(name);
    this.actors.push(actor);
    life(actor)
      .catch((error) => this.fail(error))
      .finally(() => (actor.done = true));
    return actor;
  }

  fail(error: unknown) {
    this.failures.push(error);
  }

  /** Resolves when it is this actor's turn. `risk` is how likely a stall is to come first. */
  turn(actor: Actor, risk: number) {
    return new Promise<void>((proceed) => actor.waiting.push({ proceed, risk }));
  }

  /** Between two commands. */
  rest(actor: Actor, events: number) {
    this.sleep(actor, events);
    return this.turn(actor, 0);
  }

  /** Until every actor is done. Throws the first failure. */
  async run() {
    for (;;) {
      do await setImmediate();
      while (process.getActiveResourcesInfo().some((kind) => /^(Immediate|FSReq|CloseReq)/.test(kind)));
      if (this.failures.length > 0) throw this.failures[0];
      if (this.actors.every((actor) => actor.done && actor.waiting.length === 0)) break;
      if (++this.steps > MAX_STEPS) throw new Error('The actors never finish.');
      if (this.actors.some((actor) => actor.waiting.length > 0)) this.step();
    }
    this.land(this.stragglers.length);
    if (this.failures.length > 0) throw this.failures[0];
  }

  private step() {
    const { random } = this;
    if (random.chance(0.02)) this.land(1);
    for (;;) {
      const actor = this.choose();
      const request = random.pick(actor.waiting);
      const stalls = random.chance(request.risk * this.stalling);
      request.risk = 0;
      if (stalls) {
        this.stalls++;
        this.sleep(actor, random.pick([1, 1, 1, 2, 2, 3, 5, 8, 14]));
        continue;
      }
      actor.waiting.splice(actor.waiting.indexOf(request), 1);
      this.now += 7;
      return request.proceed();
    }
  }

  private choose() {
    const ready = this.actors.filter((actor) => actor.waiting.length > 0);
    const soonest = Math.min(...ready.map((actor) => actor.asleepFor));
    for (const actor of this.actors) actor.asleepFor = Math.max(0, actor.asleepFor - soonest);
    const awake = ready.filter((actor) => actor.asleepFor === 0);
    const goesOn = awake.includes(this.current) && this.random.chance(this.stickiness);
    return goesOn ? this.current : (this.current = this.random.pick(awake));
  }

  private sleep(sleeper: Actor, events: number) {
    for (const actor of this.actors) actor.asleepFor = Math.max(0, actor.asleepFor - 1);
    sleeper.asleepFor = events;
    const span = this.random.pick(SPANS);
    // A process can sleep for weeks. A request on the wire cannot, as its signature runs out.
    if (span > MINUTE) this.land(this.stragglers.length);
    this.now += span;
  }

  private land(count: number) {
    for (const arrive of this.stragglers.splice(0, count)) {
      this.now++;
      arrive();
    }
  }
}
