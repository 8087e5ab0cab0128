import fs from 'node:fs';
import path from 'node:path';
import { publicKeyOf } from '../../shared/crypto/curves.js';
import { generateKey, newRepositoryId, openKey } from '../../shared/crypto/key.js';
import { seedCrypto } from '../support/seed.js';
import { Promises } from './promises.js';
import { Random } from './random.js';
import { Scheduler } from './scheduler.js';
import { Objects, ScheduledStore } from './store.js';

export const PATHS = ['a', 'b', 'sub/c', 'sub/d'];

/** Everything that one seed sets up: a repository, its store's habits, and the few contents that files can have. */
export class World {
  readonly random: Random;
  readonly scheduler: Scheduler;
  readonly objects: Objects;
  readonly promises: Promises;
  readonly keepLast: number;
  private readonly key;
  private readonly config;
  private readonly contents: Buffer[];
  private readonly sources = new Map<string, Record<string, Buffer>>();
  private edits = 0;

  constructor(
    seed: number,
    readonly folder: string,
  ) {
    seedCrypto(`simulation ${seed}`);
    const random = (this.random = new Random(seed));
    this.scheduler = new Scheduler(random);
    this.keepLast = random.pick([1, 1, 2]);
    // Sealing changes no request, and takes most of the time.
    const key = (this.key = (random.chance(0.05) ? generateKey : openKey)(newRepositoryId()));
    this.config = {
      ...{ repository: key.repository, encrypted: key.encrypted, verifyKey: key.verifyKey, epoch: 0 },
      publicKeys: key.private.readSecrets.map((secret) => publicKeyOf('X25519', secret)),
      ...{ chunker: 'fixed/4', compression: 'zstd/1', hash: 'sha256' },
      // A frame to a bundle, or all of a run's frames in one that a vacuum will want to combine.
      bundleSize: random.pick([1, 32_768, 32_768]),
    };
    const habits = { faults: random.pick([0, 0.02, 0.06]), honoursIfAbsent: random.chance(0.5) };
    this.objects = new Objects(this.scheduler, random, habits);
    this.promises = new Promises(this.objects, this.config, this.keepLast);
    this.objects.onChange = (key, body) => {
      // Thrown here, it would pass for a failed request.
      try {
        this.promises.note(key, body);
      } catch (error) {
        this.scheduler.fail(error);
      }
    };
    // Random bytes and text go in separate frames, so a bundle can be partly dead.
    this.contents = Array.from({ length: random.pick([3, 5, 9]) }, (_, at) =>
      at % 2
        ? Buffer.from(`text ${at} `.repeat(30))
        : Buffer.from(Uint8Array.from({ length: 2048 }, () => random.below(256))),
    );
  }

  /** The repository as one command of `actor` opens it. Its cache lasts from command to command. */
  open(actor) {
    const [store, cacheDir] = [new ScheduledStore(this.objects, actor), path.join(this.folder, actor.name)];
    return { store, config: this.config, key: this.key, cacheDir, ownFolders: [], warn() {} };
  }

  /** With so few contents, a backup often needs a chunk that only an expired snapshot, or none, still pins. */
  changeFiles(source: string) {
    const files = { ...this.sources.get(source) };
    const share = this.random.pick([0, 0.4, 1]);
    fs.mkdirSync(path.join(source, 'sub'), { recursive: true });
    for (const name of PATHS.filter((it) => !files[it] || this.random.chance(share))) {
      files[name] = this.random.pick(this.contents);
      fs.writeFileSync(path.join(source, name), files[name]);
      fs.utimesSync(path.join(source, name), 0, ++this.edits);
    }
    for (const folder of [path.join(source, 'sub'), source]) fs.utimesSync(folder, 0, 0);
    this.sources.set(source, files);
    return files;
  }
}
