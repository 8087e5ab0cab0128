// Objects in the store get spoilt or lost, and people do what larder then tells them.
import assert from 'node:assert';
import fs from 'node:fs';
import fc from 'fast-check';
import { filesBelow } from '../disk.js';
import { expectRestorable, reconcile, verdictOf } from '../promises.js';
import { pick, which } from './keeping.js';
import { backUp } from './saving.js';

const MAX_REMEDIES = 60;

/** Every object has a second copy or can be made again, so only a data bundle takes anything with it. */
async function harm(world, user, { under, which, isLost }) {
  if (world.mishap) return mend(world, user);
  const { main } = world;
  const keys = filesBelow(main.folder).filter(
    (key) => key.startsWith(under) && !key.includes('.larder-tmp-'),
  );
  // Names differ from run to run, and times do not.
  const timeOf = (key) => fs.statSync(`${main.folder}/${key}`).mtimeMs;
  const key = pick(
    keys.sort((a, b) => timeOf(a) - timeOf(b)),
    which,
  );
  if (!key) return;
  const file = `${main.folder}/${key}`;
  if (isLost) fs.rmSync(file);
  else {
    const [bytes, { atime, mtime }] = [fs.readFileSync(file), fs.statSync(file)];
    bytes[bytes.length - 40] ^= 1;
    fs.writeFileSync(file, bytes);
    fs.utimesSync(file, atime, mtime);
  }
  world.note(`${isLost ? 'lose' : 'spoil'} ${key.replace(/([0-9a-f]{8})[0-9a-f]{56}/, '$1')}`);
  const isData = key.startsWith('bundles/data/');
  // A backup that was cut short may not have written the spare of its manifest.
  for (const { id, reported } of main.snapshots.values())
    if (isData || (!reported && key.includes(id))) main.atRisk.add(id);
  world.mishap = { key, isHidden: isData && !isLost };
  world.count('mishaps');
}

/** Does the first thing that the advice names and that has not been tried. Returns false if there is none. */
async function followAdvice(world, user, advice, tried) {
  const { main } = world;
  const steps = [...advice.matchAll(/"larder ([^"]+)"|back up again/g)];
  const [step, command] = steps.find(([step]) => !tried.has(step)) ?? [];
  if (!step) return false;
  tried.add(step);
  if (!command) {
    await backUp(world, user, { source: 'home' });
    return true;
  }
  const args = command.split(' ');
  const given = args[0] === 'remove' && [...main.snapshots.keys()].find((id) => id.startsWith(args[1]));
  if (given) {
    assert(main.atRisk.has(given), 'It advises giving up a snapshot that bad luck cannot have destroyed.');
    // A `protect` that was cut short may have taken effect.
    await world.larder(user, 'unprotect', given);
    // The replica may hold an earlier revision, which gives way to this one.
    const { order } = main.snapshots.get(given);
    for (const holdings of [main, world.replica])
      for (const it of holdings.snapshots.values())
        if (it.id === given || (it.order === order && holdings !== main)) holdings.protectedIds.delete(it.id);
    main.giveUp(main.snapshots.get(given));
  }
  const { json } = await world.larder(user, ...args);
  // A repair writes revisions, which stand for their originals.
  const arrival = (id) => {
    const original = main.snapshots.get(json?.repaired?.find((it) => it.id === id)?.replaced);
    return original && main.revise(original, { id });
  };
  reconcile(main, { arrival, objection: ({ revised }) => !revised && 'nobody gave it up' });
  return true;
}

/** Looks for damage, and follows the advice until the verdict names none. Then every snapshot must restore. */
async function mend(world, user) {
  if (!world.mishap) return;
  const { main } = world;
  await world.larder(user, 'verify', '--full');
  // The advice is followed on each machine, since each remembers the damage that it has met.
  for (const reader of new Set([user, ...world.users])) {
    for (const tried = new Set(); ;) {
      const alarms = (await verdictOf(world, reader)).problems.filter(({ kind }) => kind === 'damage');
      if (alarms.length === 0) break;
      const advice = alarms.map(({ next }) => next).join(' ');
      const isFollowed = tried.size < MAX_REMEDIES && (await followAdvice(world, reader, advice, tried));
      assert(
        isFollowed,
        `The advice was followed, and the alarm stays: ${alarms[0].message} ${alarms[0].next}`,
      );
    }
  }
  // What only gave a warning, such as a missing spare, is mended too.
  await world.must(user, 'verify', '--force');
  const wereAtRisk = [...main.snapshots.values()].filter(({ id }) => main.atRisk.has(id));
  main.atRisk.clear();
  world.mishap = world.witness = undefined;
  for (const snapshot of wereAtRisk) await expectRestorable(world, main, snapshot);
  world.count('mendings');
}

/** A slip in a file manager takes a group's snapshots away for a while. Maintenance elsewhere must spare their data. */
async function mislay(world, user, { which }) {
  const { main } = world;
  const snapshot = pick(main.snapshots.values(), which);
  if (!snapshot?.reported || main.givenUp.has(snapshot.id) || world.mishap) return;
  const [folder, aside] = [`${main.folder}/snapshots/${snapshot.group}`, `${world.root}/aside`];
  world.note(`move ${folder} away`);
  fs.renameSync(folder, aside);
  const { status } = await world.larder(
    world.caretaker,
    '-r',
    main.folder,
    'vacuum',
    '--force',
    '--grace',
    0,
  );
  world.note('move it back');
  fs.renameSync(aside, folder);
  assert.equal(status, 4, 'Snapshots were missing, and vacuum did not say so.');
  world.witness = undefined;
  await expectRestorable(world, main, snapshot);
  await world.must(user, 'verify');
  world.count('slips');
}

const under = fc.constantFrom(
  'bundles/data/',
  'bundles/data/',
  'bundles/',
  'snapshots/',
  'marks/',
  'config',
  're',
  '',
);

export const BAD_LUCK_STEPS = {
  harm: { weight: 2, calm: true, run: harm, choices: { under, which: fc.nat(99), isLost: fc.boolean() } },
  mend: { weight: 5, calm: true, run: mend },
  mislay: { weight: 1, calm: true, run: mislay, choices: { which } },
};
