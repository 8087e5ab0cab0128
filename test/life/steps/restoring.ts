// People restore, with every mix of flags, onto a disk that has changed since.
import assert from 'node:assert';
import fs from 'node:fs';
import path from 'node:path';
import fc from 'fast-check';
import { differences, filesBelow, isSameEntry, isWithin, readTree } from '../disk.js';
import { pick, which } from './keeping.js';
import { EDIT, edit } from './saving.js';

/** The keys and the jobs. A profile may note what it has seen of the repository. */
function settingsOf(user) {
  const folder = `${user.home}/.config/larder`;
  const files = filesBelow(folder).filter((file) => /\.(key|toml)$/.test(file));
  return files.map((file) => [file, fs.readFileSync(`${folder}/${file}`, 'latin1')]);
}

/** What the user never gave up: a restore may change nothing of it. */
function objectionTo(entry, [old, now], before, snapshot, flags) {
  if (!old) return undefined;
  if (!now && !flags.deleting) return 'it was deleted without --delete';
  if (now && old.bytes !== now.bytes && !flags.overwrite) return 'it was replaced without --overwrite';
  if (now || old.bytes === undefined) return undefined;
  if (snapshot.tree.has(entry)) return 'it was deleted, and the snapshot has it';
  if (before.has('film/.larderignore') && isWithin(entry, 'film/raw')) return 'it is excluded from backups';
  const wasAway = !snapshot.whole && (snapshot.source !== 'home' || isWithin(entry, 'share'));
  return wasAway ? 'the snapshot could not see it' : undefined;
}

async function restore(world, user, flags) {
  const { main } = world;
  const own = [...main.snapshots.values()].filter((it) => it.user === user);
  const snapshot = pick(own, flags.which);
  if (!snapshot) return;
  for (const change of flags.edits) edit(world, user, { ...change, source: snapshot.source });
  const folder = `${user.folder}/${snapshot.source}`;
  const args = [
    ...(flags.inPlace
      ? [snapshot.id, '--in-place', '--yes']
      : [`${snapshot.id}::${snapshot.source}`, folder]),
    ...(flags.overwrite ? ['--overwrite'] : []),
    ...(flags.deleting && flags.overwrite ? ['--delete'] : []),
    ...(flags.onlyDocs && snapshot.tree.has('docs') ? ['--pattern', 'docs'] : []),
  ];
  const [before, settings] = [readTree(folder), settingsOf(user)];
  const plan = await world.larder(user, 'restore', ...args, '--dry-run');
  assert.deepEqual(differences(before, readTree(folder)), [], 'The dry run changed the disk.');
  const { status, isDisturbed } = await world.larder(user, 'restore', ...args);
  const after = readTree(folder);
  assert.deepEqual(settingsOf(user), settings, "It changed larder's keys or jobs.");

  const changed = differences(before, after);
  for (const entry of changed) {
    const why = objectionTo(entry, [before.get(entry), after.get(entry)], before, snapshot, flags);
    assert(!why, `${entry} is lost: ${why}.`);
    const isRight =
      after.get(entry)?.bytes === undefined || isSameEntry(after.get(entry), snapshot.tree.get(entry));
    assert(isRight, `${entry} is neither what it was nor what was saved.`);
  }
  if (isDisturbed) return;

  if (status === 1)
    assert(plan.status === 1 || plan.json.refusal, 'The dry run did not foresee the refusal.');
  const listed = (plan.json.changes ?? []).map((change) => path.relative(folder, change.path));
  // The model does not follow the times of folders, which the dry run may list.
  const isFollowed = (entry) => after.get(entry)?.bytes !== undefined || changed.includes(entry);
  const promised = listed.filter(
    (entry) => isFollowed(entry) || (entry && !entry.startsWith('.c') && !after.has(entry)),
  );
  const expected = plan.json.refusal ? [] : [...new Set(promised)].sort();
  assert.deepEqual(
    changed,
    expected,
    `The dry run listed [${expected}], and the restore changed [${changed}].`,
  );
  if (status === 0 && !args.includes('--pattern')) {
    const lacking = [...snapshot.tree].filter(([entry, { bytes }]) => after.get(entry)?.bytes !== bytes);
    assert.deepEqual(
      lacking.map(([entry]) => entry),
      [],
      'It succeeded, and files are not as they were saved.',
    );
  }
  if (changed.length > 0) world.count(args.includes('--delete') ? 'rollbacks' : 'restores');
}

const often = fc.constantFrom(false, true, true);

export const RESTORING_STEPS = {
  restore: {
    weight: 8,
    calm: true,
    run: restore,
    choices: {
      which,
      edits: fc.array(fc.record(EDIT), { maxLength: 3 }),
      inPlace: fc.boolean(),
      overwrite: often,
      deleting: often,
      onlyDocs: fc.constantFrom(false, false, true),
    },
  },
};
