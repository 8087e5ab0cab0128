// Three users on two hosts, a repository and its replica, and a clock.
import assert from 'node:assert';
import fs from 'node:fs';
import { createHash } from 'node:crypto';
import { runCommand } from './computer.js';
import { readTree, without, writeFile } from './disk.js';
import { Holdings } from './model.js';

const START = Date.parse('2040-01-01T09:00:00Z');
export const SOURCES = ['home', 'disk1', 'disk2'];
/** Each user's two mounts: one inside a source, and one that is a source. */
export const MOUNTS = { home: 'home/share', disk2: 'disk2' };

class User {
  unmounted = new Set();
  /** What `setup` wrote: `source`, and `rules`, any one of which its `keep` may be. */
  job;

  constructor(
    root,
    readonly name,
    readonly host,
    readonly uid,
  ) {
    this.folder = `${root}/${name}`;
    this.home = `${this.folder}/home`;
    // Names, sizes and times are the same for all, as on machines made from one image.
    for (const file of ['home/id', 'home/share/id', 'home/docs/a', 'disk1/id', 'disk2/id'])
      writeFile(`${this.folder}/${file}`, { seed: name + file, size: 200, time: START - 1e9 });
  }

  /** A mount's files wait beside the sources while it is away. */
  toggleMount(source) {
    const [point, away] = [`${this.folder}/${MOUNTS[source]}`, `${this.folder}-${source}.away`];
    if (this.unmounted.delete(source)) {
      fs.rmSync(point, { recursive: true, force: true });
      fs.renameSync(away, point);
    } else {
      fs.renameSync(point, away);
      fs.mkdirSync(point);
      this.unmounted.add(source);
    }
  }

  /** What a backup of `source` should save. */
  savable(source) {
    const tree = readTree(`${this.folder}/${source}`);
    return tree.has('film/.larderignore') ? without(tree, 'film/raw') : tree;
  }
}

export class World {
  time = START;
  /** The commands so far, for a person to read. */
  script = [];
  counts = {};
  backups = 0;
  /** The bad luck of the step that is running: `clock`, `limit` or `storeAway`. */
  luck = {};
  /** The object that was spoilt or lost, until the remedies have been followed. */
  mishap;

  /** With `sharedClock`, the store dates objects by its own clock, as a NAS does. Else by the writer's. */
  constructor(
    readonly root,
    readonly sharedClock,
  ) {
    this.users = [
      new User(root, 'ann', 'web1', 1000),
      new User(root, 'bob', 'web1', 1001),
      new User(root, 'cy', 'web2', 1000),
    ];
    // A machine with no key, which only ever maintains.
    this.caretaker = new User(root, 'cron', 'nas', 1000);
    this.main = new Holdings(`${root}/nas/repo`);
    this.replica = new Holdings(`${root}/usb/replica`);
    this.keyFile = `${root}/stick.key`;
    for (const disk of ['nas', 'usb']) fs.mkdirSync(`${root}/${disk}`);
  }

  async start() {
    const [first, ...others] = this.users;
    await this.must(first, 'init', this.main.folder, '--bundle-size', 1);
    await this.must(first, 'key', 'export', this.keyFile);
    for (const user of others) await this.must(user, 'import', this.main.folder, '--key', this.keyFile);
  }

  count(name) {
    this.counts[name] = (this.counts[name] ?? 0) + 1;
  }

  note(text) {
    this.script.push(`# ${text}`.replaceAll(`${this.root}/`, ''));
  }

  systemFilesOf(user) {
    const points = this.users
      .filter(({ host }) => host === user.host)
      .flatMap((it) =>
        Object.keys(MOUNTS)
          .filter((source) => !it.unmounted.has(source))
          .map((source) => `${it.folder}/${MOUNTS[source]}`),
      );
    const lines = ['/', ...points].map(
      (point, at) => `${at + 1} ${at ? 1 : 0} 8:${at} / ${point} rw - ext4 /dev/sda${at} rw\n`,
    );
    return {
      '/proc/self/mountinfo': lines.join(''),
      '/proc/self/cgroup': '',
      '/sys/class/dmi/id/product_uuid': '',
      '/etc/machine-id': createHash('md5').update(user.host).digest('hex'),
    };
  }

  /** Runs a command under this step's luck. `isDisturbed` says whether that may have made it fail. */
  async larder(user, ...args) {
    const { clock = 0, limit, storeAway } = this.luck;
    // A command takes a second, and each look at the clock a millisecond.
    this.time += 1000;
    const now = () => ++this.time + clock;
    const computer = { ...user, user: user.name, now, systemFiles: this.systemFilesOf(user) };
    const [disk, away] = [`${this.root}/nas`, `${this.root}/nas.away`];
    if (storeAway) {
      fs.renameSync(disk, away);
      fs.mkdirSync(disk);
    }
    const storeNow = () => this.time + (this.sharedClock ? 0 : clock);
    const result = await runCommand(computer, args.map(String), { storeNow, limit });
    const shown = args.map((arg) => String(arg).replace(/\b([0-9a-f]{8})[0-9a-f]{56}/, '$1'));
    this.script.push(
      `${user.name}@${user.host}$ larder ${shown.join(' ')}   # ${result.status ?? 'killed'}`.replaceAll(
        `${this.root}/`,
        '',
      ),
    );
    this.last = result;
    this.count('commands');
    if (storeAway) {
      assert.deepEqual(fs.readdirSync(disk), [], 'It wrote into the mount point of the store.');
      fs.renameSync(away, disk);
    }
    assert.notEqual(result.status, 2, 'The command line was refused.');
    if (result.status === 4) this.witness = user;
    return { ...result, isDisturbed: Boolean(limit || storeAway || this.mishap) };
  }

  /** Runs a command with no bad luck. */
  async calmly(user, ...args) {
    const { luck } = this;
    this.luck = {};
    return this.larder(user, ...args).finally(() => (this.luck = luck));
  }

  async must(user, ...args) {
    const { status, json } = await this.calmly(user, ...args);
    assert.equal(status, 0, 'This had no reason to fail.');
    return json;
  }
}
