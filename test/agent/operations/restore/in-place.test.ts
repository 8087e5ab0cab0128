import fs from 'node:fs';
import { describe, expect, it, vi } from 'vitest';
import { planRestore } from '../../../../agent/operations/restore/dry-run.js';
import { diffLocal } from '../../../../agent/operations/restore/local-diff.js';
import { restore } from '../../../../agent/operations/restore/restore.js';
import { removePath } from '../../../../agent/operations/revise/remove-path.js';
import { writeTree } from '../../../support/larder.js';
import { noise } from '../../../support/scratch.js';
import { describeTree, filesIn } from '../../../support/tree.js';
import { save } from '../backup/saved.js';
import { shell } from '../backup/system.js';
import { asHost, forged, MiB, saved } from './fixture.js';

const read = (file) => fs.readFileSync(file, 'utf8');
const IN_PLACE = { target: undefined, inPlace: true };

describe('in place', () => {
  it('puts a file back, but replaces it only with overwrite', async () => {
    const { back, src } = await saved({ 'sub/a': 'old', b: 'old' });
    writeTree(src, { 'sub/a': 'new', b: 'new' });
    const options = { ...IN_PLACE, snapshot: `latest::${src}/sub/a` };
    await expect(back(options)).rejects.toThrow('--overwrite');
    expect(read(`${src}/sub/a`)).toBe('new');
    expect(await back({ ...options, overwrite: true })).toMatchObject({ files: 1, paths: [`${src}/sub/a`] });
    expect([read(`${src}/sub/a`), read(`${src}/b`)]).toEqual(['old', 'new']);
  });

  it('makes the missing folders above it as they were', async () => {
    const { back, src } = await saved(
      { 'private/deep/a': 'x' },
      `chmod 710 private; touch private/deep/$'\\xff'`,
    );
    const before = describeTree(src);
    fs.rmSync(src, { recursive: true });
    await back({ ...IN_PLACE, snapshot: 'latest::src/private/deep' });
    expect(describeTree(src)).toEqual(before);
  });

  it('checks every archive before it writes any, follows patterns, and names one with no place', async () => {
    const { repository, back, src, machine } = await saved({ a: 'x' });
    const other = writeTree(machine.path('zoo'), { b: 'old', c: 'x' });
    await save(repository, [src, other], { commands: ['dump:echo'] });
    fs.rmSync(src, { recursive: true });
    writeTree(other, { b: 'new' });
    const options = { ...IN_PLACE, snapshot: 'latest' };
    await expect(back(options)).rejects.toThrow('--overwrite');
    expect(await back({ ...options, patterns: ['zoo', '!b'] })).toMatchObject({ files: 1, problems: [] });
    expect(fs.existsSync(src)).toBe(false);
    const { problems, paths } = await back({ ...options, overwrite: true });
    expect([paths, problems]).toEqual([[src, other], [expect.objectContaining({ path: 'dump' })]]);
    expect([read(`${src}/a`), read(`${other}/b`)]).toEqual(['x', 'old']);
    await expect(back({ ...IN_PLACE, snapshot: 'latest::dump' })).rejects.toThrow('not read from a path');
  });

  it('writes through no link that has taken the place of a folder', async () => {
    const { back, src, out } = await saved({ 'sub/a': 'old' });
    writeTree(out, { a: 'victim' });
    shell(`rm -r sub; ln -s ${out} sub`, src);
    const options = { ...IN_PLACE, overwrite: true };
    await expect(back({ ...options, snapshot: 'latest::src/sub/a' })).rejects.toThrow('no longer a folder');
    await expect(back({ ...IN_PLACE, snapshot: 'latest::src/sub' })).rejects.toThrow('--overwrite');
    await back({ ...options, snapshot: 'latest::src/sub', delete: true });
    expect([read(`${src}/sub/a`), read(`${out}/a`)]).toEqual(['old', 'victim']);
  });

  it('leaves the keys that are in use, unless they are named', async () => {
    const { repository, back, machine, warnings, src } = await saved({ a: 'old' });
    writeTree(machine.home, { 'keys/k': 'old' });
    await save(repository, machine.folder);
    writeTree(machine.folder, { 'home/keys/k': 'rotated', 'src/a': 'new' });
    await back({ ...IN_PLACE, snapshot: 'latest', overwrite: true, delete: true });
    expect([read(`${machine.home}/keys/k`), read(`${src}/a`)]).toEqual(['rotated', 'old']);
    expect(warnings.join()).toContain(`${machine.home} holds larder's settings`);
    await back({ ...IN_PLACE, snapshot: `latest::${machine.home}/keys`, overwrite: true });
    expect(read(`${machine.home}/keys/k`)).toBe('old');
  });

  it('never replaces a tar by the tree that it held', async () => {
    const { repository, back, machine } = await saved({ a: 'x' }, 'tar cf ../site.tar a');
    await save(repository, machine.path('site.tar'), { tar: true });
    await expect(back({ ...IN_PLACE, snapshot: 'latest', overwrite: true })).rejects.toThrow('not a folder');
  });

  it.each([
    [
      'is from another host',
      'from the host "web"',
      (the) => asHost('web', () => save(the.repository, the.src)),
    ],
    ["claims this host's name", 'no record of making', (the) => forged(the, [the.src])],
    [
      'was read through a link',
      'is a link',
      ({ repository, src }) => (fs.symlinkSync(src, `${src}.link`), save(repository, `${src}.link`)),
    ],
  ])('shows the paths and asks first if the snapshot %s', async (_, doubt, make) => {
    const the = await saved({ a: 'x' });
    const options = { ...IN_PLACE, snapshot: (await make(the)).id };
    fs.rmSync(`${the.src}/a`);
    await expect(the.back(options)).rejects.toThrow(doubt);
    const approve = vi.fn().mockRejectedValueOnce(new Error('no'));
    await expect(the.back({ ...options, approve })).rejects.toThrow('no');
    expect(approve).toHaveBeenCalledWith(expect.stringContaining(doubt), [the.src]);
    expect(filesIn(the.src)).toEqual([]);
    await the.back({ ...options, approve });
    expect(filesIn(the.src)).toEqual(['a']);
  });

  it('asks if the typed path is not where the archive of that name came from', async () => {
    const { back } = await saved({ a: 'x' });
    await expect(back({ ...IN_PLACE, snapshot: 'latest::/src/a' })).rejects.toThrow('not read from /src/a');
  });

  it('trusts a revision as far as its original', async () => {
    const the = await saved({ a: 'x', b: 'x' });
    const revised = (id) => removePath(the.repository, { snapshot: `${id}::src/b` }).then((it) => it.id);
    expect(await the.back({ ...IN_PLACE, snapshot: await revised(the.id) })).toMatchObject({ files: 1 });
    const snapshot = await revised((await forged(the, [the.src])).id);
    await expect(the.back({ ...IN_PLACE, snapshot })).rejects.toThrow('no record of making');
  });

  it('keeps a forged snapshot to the paths that were shown', async () => {
    const the = await saved({ a: 'planted' });
    const victim = writeTree(the.machine.path('victim'), { a: 'safe' });
    const bait = the.machine.path('bait');
    shell(`mkdir bait; ln -s ${victim} bait/door`, the.machine.folder);
    const options = { ...IN_PLACE, snapshot: 'latest', overwrite: true, approve: async () => {} };
    await forged(the, [bait, the.src], [the.out, `${the.out}/door`]);
    await expect(the.back(options)).rejects.toThrow(/no longer a folder|through a link/);
    for (const source of ['victim', `${the.out}/../victim`, `${victim}\0`]) {
      await forged(the, [the.src], [source]);
      await expect(the.back(options)).rejects.toThrow('not a plain path');
    }
    expect(read(`${victim}/a`)).toBe('safe');
  });
});

it('writes one file or folder under a new name', async () => {
  const { back, src, out, repository } = await saved({ 'sub/a': 'old' });
  const as = (snapshot, path, more) => back({ target: undefined, snapshot, as: path, ...more });
  expect(await as('latest::src/sub/a', `${out}/b`)).toMatchObject({ files: 1, target: `${out}/b` });
  expect(filesIn(out)).toEqual(['b']);
  writeTree(out, { b: 'mine' });
  await expect(as('latest::src/sub/a', `${out}/b`)).rejects.toThrow('--overwrite');
  await as('latest::src/sub/a', `${out}/b`, { overwrite: true });
  expect(read(`${out}/b`)).toBe('old');
  await expect(as('latest::src/sub/a', out, { overwrite: true })).rejects.toThrow('is a folder');
  await as('latest', `${out}/copy`);
  expect(describeTree(`${out}/copy`)).toEqual(describeTree(src));
  await expect(restore(repository, { snapshot: 'latest', target: out, as: out })).rejects.toThrow(
    'in one way',
  );
});

it('lists in a dry run what the restore then does, and changes nothing', async () => {
  const big = noise(3 * MiB);
  const { repository, back, src } = await saved({ big, same: 'x', 'gone/a': noise(5000, 1) });
  shell('rm -r gone; mkdir extra; touch extra/b', src);
  writeTree(src, { big: Buffer.concat([Buffer.from('!'), big.subarray(1)]) });
  const before = describeTree(src);
  const options = { ...IN_PLACE, snapshot: 'latest::src', overwrite: true, delete: true };
  const plan = await planRestore(repository, options);
  expect(plan.changes.map(({ action, path }) => `${action} ${path.slice(src.length + 1)}`)).toEqual([
    ...['replace big', 'create gone', 'create gone/a', 'delete extra/b', 'delete extra'],
  ]);
  expect(describeTree(src)).toEqual(before);
  const { bytesDownloaded, deleted, unchanged } = await back(options);
  expect(plan).toMatchObject({ created: 2, replaced: 1, deleted, unchanged });
  expect(plan.bytesToDownload).toBeLessThan(big.length);
  expect(plan.bytesToDownload / bytesDownloaded).toBeCloseTo(1, 2);
});

it('compares a snapshot with the disk, by content, and without what it excludes', async () => {
  const { repository, src, out, back } = await saved({
    edited: noise(9000),
    gone: '',
    mode: '',
    'sub/a': '',
  });
  await save(repository, src, { excludes: ['*.log'] });
  const changes = async (more) =>
    (await diffLocal(repository, { snapshot: 'latest', ...more })).changes.map(
      (it) => `${it.change} ${it.path}`,
    );
  expect(await changes()).toEqual([]);
  await back();
  shell(
    `cp -p edited ../was; printf '!!' | dd of=edited conv=notrunc status=none; touch -r ../was edited`,
    src,
  );
  shell(`rm -r gone sub; chmod 600 mode; touch new.log $'\\xff'; ln -s ${out}/sub sub`, src);
  expect(await changes()).toEqual([
    ...['content src/edited', 'removed src/gone', 'metadata src/mode'],
    ...['removed src/sub', 'added src/sub', 'removed src/sub/a', 'added src/\xff'],
  ]);
  expect(await changes({ snapshot: 'latest::src/mode', ignoreMetadata: true })).toEqual([]);
  expect(await changes({ snapshot: 'latest::src', path: out })).toEqual([]);
});
