// What must be true after each step of a life.
import assert from 'node:assert';
import fs from 'node:fs';
import { differences, readTree } from './disk.js';

export const nameOf = ({ id, series, order }) => `${id.slice(0, 8)} (backup ${order}, ${series})`;

/**
 * Brings the model up to the store. `objection(snapshot)` says why one may not have gone, and `arrival(id)` gives
 * the snapshot that a new id stands for.
 */
export function reconcile(holdings, { objection = () => 'nobody gave it up', arrival } = {}) {
  const { seen, confirmed } = holdings.listIds();
  for (const id of confirmed) {
    const snapshot = seen.has(id) && !holdings.snapshots.has(id) && arrival?.(id);
    if (snapshot) holdings.add(snapshot);
  }
  const missing = [...holdings.snapshots.values()].filter(({ id }) => !seen.has(id));
  for (const snapshot of missing) {
    // A removal that was cut short may be finished by any later one.
    const why = !holdings.givenUp.has(snapshot.id) && objection(snapshot);
    assert(!why, `Snapshot ${nameOf(snapshot)} is gone, but ${why}.`);
  }
  for (const { id } of missing) holdings.drop(id);
  return missing.length;
}

/** A snapshot gives back what was saved. One that bad luck has hit may say that it cannot, but gives no wrong byte. */
export async function expectRestorable(
  world,
  holdings,
  snapshot,
  mayBeHit = holdings.atRisk.has(snapshot.id),
) {
  if (holdings.givenUp.has(snapshot.id)) return;
  const target = `${world.root}/proof`;
  const { user, id, source, tree } = snapshot;
  const { status } = await world.calmly(user, '-r', holdings.folder, 'restore', `${id}::${source}`, target);
  const restored = fs.existsSync(target) ? readTree(target) : new Map();
  fs.rmSync(target, { recursive: true, force: true });
  const isHit = status === 4 && mayBeHit;
  assert(
    status === 0 || isHit || (status === 3 && !snapshot.mounted && !snapshot.reported),
    `${nameOf(snapshot)} does not restore.`,
  );
  const wrong = differences(tree, restored).filter(
    (entry) => (snapshot.whole && !isHit) || restored.get(entry)?.bytes !== undefined,
  );
  assert.deepEqual(wrong, [], `${nameOf(snapshot)} restores other files than were saved: ${wrong}.`);
  world.count('proofs');
}

/** The problems that `status` gives. Nobody in a life keeps to a schedule, so nothing counts as overdue. */
export async function verdictOf(world, user) {
  const { status, json } = await world.calmly(user, 'status', '--check', '--stale', '36500d');
  return { status, problems: json.problems };
}

/** Damage is reported only if there is some, and once it has been, the verdict is bad for as long as anything is lost. */
export async function expectHonestAlarm(world) {
  const { witness, mishap, main } = world;
  if (!witness) return;
  assert(mishap, 'It reported damage, and there is none.');
  const { status } = await verdictOf(world, witness);
  if (status === 0) {
    // Maintenance can meet a bad copy and mend it in the same run.
    world.note('a command met damage and the verdict is good, so nothing may be lost');
    for (const snapshot of main.snapshots.values()) await expectRestorable(world, main, snapshot, false);
  }
  world.witness = undefined;
  world.count('alarms');
}
