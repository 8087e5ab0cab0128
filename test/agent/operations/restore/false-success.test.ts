import fs from 'node:fs';
import { expect, it, onTestFinished, vi } from 'vitest';
import { check } from '../../../../agent/operations/check/check.js';
import { FaultStore } from '../../../support/fault-store.js';
import { writeTree } from '../../../support/larder.js';
import { noise } from '../../../support/scratch.js';
import { filesIn, flipByte } from '../../../support/tree.js';
import { MiB, saved } from './fixture.js';

const systemError = (code) => Object.assign(new Error(`${code}: refused`), { code });

/** Puts `change` in front of a call of `node:fs`, for temporary names. It may throw, or give another path. */
function intercept(call, change) {
  const real = fs[call];
  const spy = vi
    .spyOn(fs, call)
    .mockImplementation((path, ...rest) =>
      real(/\.larder-(?!.*(begun|partial)$)/.test(path) ? change(path) : path, ...rest),
    );
  onTestFinished(() => spy.mockRestore());
}

it('fails if there is no room to start replacing a large file', async () => {
  const { back, out } = await saved({ big: noise(2 * MiB) });
  await back();
  flipByte(`${out}/big`, 2 * MiB - 1);
  intercept('openSync', () => {
    throw systemError('EDQUOT');
  });
  await expect(back({ overwrite: true })).rejects.toThrow(/Cannot write .*big/);
});

it('fails if there is no room to finish a file whose data had to be looked for again', async () => {
  const { back, repository, machine } = await saved({ a: noise(9000) }, '', {
    wrap: (store) => new FaultStore(store),
  });
  const get = repository.store.get.bind(repository.store);
  await back({ target: machine.path('first') });
  let reads = 0;
  repository.store.get = async (key, range) => {
    const bytes = await get(key, range);
    return key.startsWith('bundles/data') && reads++ === 0 ? bytes.fill(0) : bytes;
  };
  intercept('renameSync', () => {
    throw systemError('ENOSPC');
  });
  writeTree(machine.path('out'), { a: 'old' });
  await expect(back({ overwrite: true })).rejects.toThrow(/Cannot write .*\/a/);
  expect(reads).toBe(2);
});

it('names the entries that a target which ignores case has no room for', async () => {
  const { back, out } = await saved({
    README: 'first',
    'Readme/x': 'x',
    readme: 'last',
    É: '1',
    é: '2',
    Z: '',
  });
  const fold = (path) => String(path).replace(/[^/]*$/, (name) => name.toLowerCase());
  for (const call of ['openSync', 'unlinkSync']) intercept(call, fold);
  const { problems } = await back();
  expect(problems.map(({ path }) => path.slice(out.length + 1))).toEqual(['Readme', 'readme', 'é']);
  expect(problems[0]).toMatchObject({ kind: 'skipped', reason: expect.stringContaining('README') });
  expect(filesIn(out).sort()).toEqual(['README', 'Z', 'É']);
});

it.runIf(process.platform === 'linux')('keeps such names apart on any other target', async () => {
  const { back, out } = await saved({ README: 'first', readme: 'last' });
  writeTree(out, { mine: '' });
  expect((await back()).problems).toEqual([]);
  expect(filesIn(out).sort()).toEqual(['README', 'mine', 'readme']);
});

it('does not pass a repository that has lost the manifest of a complete snapshot', async () => {
  const { repository, id } = await saved({ a: 'data' });
  const [spare, manifest] = (await repository.store.list('snapshots/')).map(({ key }) => key).sort();
  await repository.store.delete([spare, manifest]);
  const { ok, damagedObjects } = await check(repository);
  expect(ok).toBe(false);
  expect(damagedObjects).toEqual([
    { key: manifest, reason: expect.stringMatching(`${id.slice(0, 8)}.* is missing`) },
  ]);
});
