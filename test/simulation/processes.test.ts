// The simulation's cast as real processes against Ceph. Each goes through its own proxy, which holds its writes
// up and picks the one at which it is killed. The order of events is the machine's, so a run cannot be repeated.
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it, onTestFinished } from 'vitest';
import { startProxy } from '../support/fault-proxy.js';
import { machine, writeTree } from '../support/larder.js';
import { onCeph, s3Location } from '../support/s3.js';
import { noise, prose } from '../support/scratch.js';
import { SEED } from '../support/seed.js';
import { Random } from './random.js';

const ROUNDS = Number(process.env.LARDER_TEST_ROUNDS ?? 8);
const KEEP = 2;
const NAMES = ['a', 'b', 'c', 'junk'];
const CONTENTS = [1, 2, 3].flatMap((seed) => [noise(300_000, seed), prose(300_000, seed)]);
/** How a command may say that it lost a race. */
const RACES =
  /No snapshot matches|no complete snapshot|has no "data|meanwhile|at the same time|Run the (backup|command) again|does not exist|keeps disappearing/;
const random = new Random(SEED);
const isWrite = ({ operation }) => operation === 'put' || operation === 'delete';

/** A machine whose first command is killed, whose second is spared, and whose others die about one time in three. */
async function doomedMachine({ url, endpoint }, keyFile, tally) {
  const proxy = await startProxy(endpoint);
  onTestFinished(() => proxy.close());
  const host = machine({ AWS_ENDPOINT_URL: proxy.endpoint, LARDER_REPO: url });
  if (keyFile) await host.json('import', url, '--key', keyFile);
  const fixedLives = [0, Infinity];
  async function attempt(...args) {
    const { child, done } = host.start(['--json', ...args]);
    let writesLeft = fixedLives.shift() ?? (random.chance(0.45) ? random.below(5) : Infinity);
    proxy.reset();
    proxy.when(isWrite, { before: () => random.chance(0.3) && sleep(random.below(2500)) });
    proxy.at((request) => isWrite(request) && writesLeft-- === 0, {
      before: () => child.kill('SIGKILL'),
      // Otherwise the write still reaches Ceph.
      reset: random.chance(0.5),
    });
    const result = await done;
    const outcome = `${args[0]} ${result.signal ? 'killed' : result.status === 0 ? 'done' : 'failed'}`;
    tally[outcome] = (tally[outcome] ?? 0) + 1;
    if (args[0] !== 'restore' && result.status)
      expect([result.status, result.stderr]).toEqual([1, expect.stringMatching(RACES)]);
    return result;
  }
  return { ...host, proxy, attempt };
}

function expectFiles(target, files) {
  for (const name of NAMES) {
    const file = `${target}/data/${name}`;
    if (name !== 'junk' || fs.existsSync(file))
      expect(fs.readFileSync(file).equals(files[name]), file).toBe(true);
  }
  fs.rmSync(target, { recursive: true });
}

it.runIf(onCeph)(
  'every confirmed snapshot restores exactly, whichever processes are killed',
  { timeout: ROUNDS * 120_000 },
  async () => {
    const location = s3Location();
    const owner = machine({ AWS_ENDPOINT_URL: location.endpoint });
    const { keyFile } = await owner.json('init', location.url, '--no-save-key', '--bundle-size', '1');
    const tally = {};
    const join = (key) => doomedMachine(location, key, tally);
    const [agents, [admin, reader], keyless] = await Promise.all(
      [
        [keyFile, keyFile, keyFile],
        [keyFile, keyFile],
        [null, null, null],
      ].map((keys) => Promise.all(keys.map(join))),
    );
    const attempts = new Map();
    const complete = async () => (await owner.json('list')).filter((snapshot) => snapshot.complete);
    let busy = agents.length;

    async function backUp(agent, number) {
      try {
        for (let round = 0; round < ROUNDS; round++) {
          const files = Object.fromEntries(NAMES.map((name) => [name, random.pick(CONTENTS)]));
          const [group, time] = [`host/h${number}`, new Date().toISOString().replace('.000Z', 'Z')];
          const record = { group, time: Date.parse(time), files };
          attempts.set(`${group}/${time}`, record);
          const source = writeTree(agent.path('data'), files);
          record.acknowledged =
            (await agent.attempt('backup', source, '--group', group, '--time', time)).status === 0;
        }
      } finally {
        busy--;
      }
    }

    async function restoreOne() {
      const chosen = random.pick(await complete());
      if (!chosen) return;
      const target = reader.path('out');
      const { status, stderr } = await reader.attempt('restore', chosen.id, target);
      if (status === 0) return expectFiles(target, attempts.get(chosen.snapshot).files);
      expect(
        (await complete()).map(({ id }) => id),
        stderr,
      ).not.toContain(chosen.id);
      fs.rmSync(target, { recursive: true, force: true });
    }

    const meanwhile = async (work) => {
      while (busy > 0) await work().then(() => sleep(random.below(1000)));
    };
    const vacuum = ['vacuum', '--force', '--grace', '0'];
    const revise = () =>
      random.pick([
        ['remove', `host/h${random.below(3)}::data/junk`],
        [...vacuum, '--recompress', '--ratio', '100'],
      ]);
    await Promise.all([
      ...agents.map(backUp),
      meanwhile(() => keyless[0].attempt(...vacuum)),
      meanwhile(() => keyless[1].attempt(...vacuum, '--ratio', '100')),
      meanwhile(() => keyless[2].attempt('prune', '--keep-last', String(KEEP), '--force')),
      meanwhile(() => admin.attempt(...revise())),
      meanwhile(restoreOne),
    ]);

    for (const { proxy } of [...agents, admin, ...keyless]) await proxy.drain();

    const left = await complete();
    for (const { id, snapshot } of left) {
      await owner.json('restore', id, owner.path('out'));
      expectFiles(owner.path('out'), attempts.get(snapshot).files);
    }
    for (const [name, { group, time, acknowledged }] of attempts) {
      const newer = new Set(
        left.filter((it) => it.group === group && Date.parse(it.time) > time).map((it) => it.id),
      );
      if (acknowledged && newer.size < KEEP) expect(left.map(({ snapshot }) => snapshot)).toContain(name);
    }
    expect((await owner.json('check', '--full')).ok).toBe(true);
    for (let rest; (rest = await owner.json('list')).length > 0;)
      for (const { id } of rest) await owner.json('remove', id);
    await owner.json(...vacuum);
    expect(await owner.json('bundle', 'list')).toEqual([]);

    console.log(tally, `${left.length} snapshots were left`);
    expect(Object.keys(tally)).toEqual(
      expect.arrayContaining(['backup done', 'backup killed', 'vacuum done', 'vacuum killed']),
    );
  },
);
