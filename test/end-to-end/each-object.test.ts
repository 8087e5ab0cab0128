// Harms each object of a repository in turn, and states exactly what that may cost a new machine.
import { createPublicKey } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { expect, it } from 'vitest';
import { backup } from '../../agent/operations/backup/backup.js';
import { check } from '../../agent/operations/check/check.js';
import { addMaster } from '../../agent/operations/keys/change.js';
import { openHolder } from '../../agent/operations/keys/holder.js';
import { maintain } from '../../agent/operations/maintain/maintain.js';
import { protect } from '../../agent/operations/maintain/protect.js';
import { reindex } from '../../agent/operations/maintain/reindex.js';
import { retention } from '../../agent/operations/maintain/retention.js';
import { verify } from '../../agent/operations/maintain/verify.js';
import { restore } from '../../agent/operations/restore/restore.js';
import { importRepository } from '../../agent/operations/setup/import.js';
import { openRepository } from '../../agent/repository/open/open.js';
import { listSnapshots } from '../../shared/catalog/snapshots.js';
import { newRepository, writeTree } from '../support/larder.js';
import { noise, scratch } from '../support/scratch.js';
import { FULL } from '../support/tools.js';
import { filesIn, flipByte } from '../support/tree.js';

const MASTER = new URL('../fixtures/format-1/keys/master-private.pem', import.meta.url).pathname;
const FIRST = { 'old/photo': noise(30_000, 1), tiny: Buffer.from('inline') };
const SECOND = { ...FIRST, 'new/photo': noise(30_000, 2) };

const cut = (file, share) => fs.truncateSync(file, Math.floor(fs.statSync(file).size * share));
const HARMS = {
  'spoiled at its start': (file) => flipByte(file, 25),
  'spoiled in its middle': (file) => flipByte(file, fs.statSync(file).size >> 1),
  'cut by 2%': (file) => cut(file, 0.98),
  'cut by half': (file) => cut(file, 0.5),
  deleted: (file) => fs.rmSync(file),
};
/** Parity of 5% cannot stand in for this much. */
const BEYOND_PARITY = ['cut by half', 'deleted'];

/** Two snapshots, with one data bundle for each photo, and one of every other kind of object. */
async function build(options) {
  const { repository, machine } = await newRepository(options);
  if (options.encrypted)
    await addMaster(await openHolder(repository, {}), createPublicKey(fs.readFileSync(MASTER)));
  const [snapshots, users] = [new Map(), new Map()];
  for (const [files, photo] of [
    [FIRST, 'old/photo'],
    [SECOND, 'new/photo'],
  ]) {
    const { id } = await backup(repository, {
      sources: [writeTree(machine.path('data'), files)],
      threads: 0,
    });
    snapshots.set(id, files);
    for (const { key } of await repository.store.list('bundles/data/'))
      if (!users.has(key)) users.set(key, photo);
  }
  expect([...users.values()]).toEqual(['old/photo', 'new/photo']);
  await protect(repository, { snapshot: [...snapshots.keys()][0] });
  await retention(repository, { keepLast: 2 });
  await maintain(repository, { force: true });
  return { original: machine.path('repo'), snapshots, users };
}

/** The files that a new machine cannot get back, its warnings, and its hold on the repository. */
async function recover(url, snapshots, encrypted) {
  const warnings = [];
  const opening = { home: scratch(), onWarning: (message) => warnings.push(message) };
  await importRepository({ ...opening, url, encrypted, ...(encrypted && { masterKey: MASTER }) });
  const repository = await openRepository(opening, 'full');
  const lost = new Set();
  for (const [id, files] of snapshots) {
    const target = scratch();
    const { problems } = await restore(repository, { snapshot: `${id}::data`, target, threads: 0 });
    const missing = Object.keys(files).filter((name) => !fs.existsSync(path.join(target, name)));
    expect(problems.map((problem) => path.relative(target, problem.path)).sort()).toEqual(missing.sort());
    for (const [name, content] of Object.entries(files)) {
      if (missing.includes(name)) lost.add(name);
      else expect(fs.readFileSync(path.join(target, name)).equals(content)).toBe(true);
    }
  }
  return { lost: [...lost], warnings, repository };
}

// The settings change only what is under bundles/. The everyday run does each object one harm, not all five.
it.each([
  { parity: 5, encrypted: true, under: '' },
  { parity: 0, encrypted: true, under: FULL ? 'bundles/' : 'bundles/data/' },
  { parity: 5, encrypted: false, under: FULL ? 'bundles/' : 'bundles/data/' },
])(
  'no harm to one object costs more than it must (parity $parity, encrypted $encrypted)',
  async ({ under, ...options }) => {
    const { original, snapshots, users } = await build(options);
    const keys = filesIn(original).filter((key) => key.startsWith(under));
    expect(keys.length).toBeGreaterThanOrEqual(under ? 2 : 25);
    for (const [at, key] of keys.entries()) {
      const harms = Object.entries(HARMS).filter((_, n) => FULL || n === (at + 1) % 5);
      for (const [harm, inflict] of harms) {
        const where = `${key} ${harm}`;
        const url = scratch();
        fs.cpSync(original, url, { recursive: true, preserveTimestamps: true });
        inflict(path.join(url, key));
        const { lost, warnings, repository } = await recover(url, snapshots, options.encrypted).catch(
          (cause) => {
            throw new Error(where, { cause });
          },
        );
        // The index has a copy of each header, so only harm to a frame costs anything.
        const isCostly =
          users.has(key) && (options.parity ? BEYOND_PARITY.includes(harm) : harm !== 'spoiled at its start');
        expect.soft(lost, where).toEqual(isCostly ? [users.get(key)] : []);
        const isRead = /^(config|bundles\/(data|meta)\/.*|snapshots\/.*\/\d[^/]*_[0-9a-f]{64})$/.test(key);
        if (isRead && !isCostly) expect.soft(warnings, where).not.toEqual([]);

        const mended = await verify(repository, { full: true, force: true });
        expect.soft(mended.snapshotsDamaged > 0, where).toBe(isCostly);
        if (!isCostly && (options.parity || !users.has(key))) {
          await maintain(repository, { force: true });
          if (key.startsWith('index/')) await reindex(repository, { full: true });
          expect.soft((await check(repository, { full: true })).damagedObjects, where).toEqual([]);
          const listed = (await listSnapshots(repository.store)).snapshots;
          expect.soft(listed.filter(({ confirmed }) => confirmed).length, where).toBe(2);
          if (!/^(reports|index|jobs|marks\/census)\//.test(key)) {
            const [now, then] = [url, original].map((folder) => path.join(folder, key));
            expect
              .soft(fs.existsSync(now) && fs.readFileSync(now).equals(fs.readFileSync(then)), where)
              .toBe(true);
          }
        }
        repository.store.close();
      }
    }
  },
  600_000,
);
