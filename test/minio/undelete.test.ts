import fs from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { undelete } from '../../agent/operations/undelete/undelete.js';
import { policyOf } from '../../shared/access/roles.js';
import { openStore } from '../../shared/store/open.js';
import { machine, writeTree } from '../support/larder.js';
import { useMinio } from '../support/minio.js';
import { CREDENTIALS } from '../support/s3.js';
import { noise } from '../support/scratch.js';
import { FULL } from '../support/tools.js';

const minio = useMinio();
const PASSPHRASE = { LARDER_PASSWORD: 'correct horse battery' };
const content = (seed) => noise(200_000 + seed, seed);

/** A repository with every kind of object, and with a snapshot and bundles that were deleted on purpose. */
async function inUse(settings = { versioned: true }) {
  const bucket = await minio.bucket(settings);
  const { client, Bucket, url } = bucket;
  const owner = machine({ ...bucket.env, ...PASSPHRASE });
  const save = async (seed) =>
    (await owner.json('backup', writeTree(owner.path('docs'), { a: content(seed) }))).id;
  await owner.json('init', url, '--no-save-key', '--parity', '5');
  await owner.json('remove', await save(0));
  await owner.json('protect', await save(1));
  const last = await save(2);
  await owner.json('retention', '--keep-last', '5');
  await owner.json('maintain', '--force', '--grace', '0');
  const { env } = await minio.user(policyOf({ role: 'admin', url, server: 'minio' }));

  const objects = async () => (await client.listObjectsV2({ Bucket })).Contents ?? [];
  const state = async () => Object.fromEntries((await objects()).map(({ Key, ETag }) => [Key, ETag]));
  const versions = async () =>
    (await client.listObjectVersions({ Bucket })).Versions.map(({ VersionId }) => VersionId);
  const wipe = () => minio.mc('rm', '--recursive', '--force', `local/${Bucket}`);
  async function overwrite(change) {
    for (const { Key } of await objects()) {
      const bytes = Buffer.from(await (await client.getObject({ Bucket, Key })).Body.transformToByteArray());
      await client.putObject({ Bucket, Key, Body: change(bytes) });
    }
  }

  /** On a machine that has never seen the repository. */
  async function expectSound(...seeds) {
    const fresh = machine({ ...bucket.env, ...PASSPHRASE });
    expect(await fresh.json('verify', '--full', '-r', url)).toMatchObject({
      problems: [],
      snapshots: seeds.length,
    });
    await fresh.json('import', url);
    expect(await fresh.run('check', '--full', '-q')).toMatchObject({ status: 0, stderr: '' });
    await fresh.json('restore', 'latest::docs', 'out');
    expect(fs.readFileSync(fresh.path('out/a')).equals(content(seeds.at(-1)))).toBe(true);
  }
  const rescuer = machine({ ...env, LARDER_REPO: url });
  return { ...bucket, owner, rescuer, save, last, state, versions, wipe, overwrite, expectSound };
}

describe.runIf(FULL)('larder undelete on MinIO', () => {
  it('undoes a wipe, and then overwrites of every object, and destroys no version', async () => {
    const { owner, rescuer, state, versions, wipe, overwrite, expectSound } = await inUse({
      objectLock: true,
    });
    const before = await state();
    expect(await rescuer.json('undelete')).toMatchObject({ objects: 0, snapshots: [] });
    await wipe();
    const wiped = { status: 1, stderr: expect.stringMatching(/has been wiped.*larder undelete/) };
    expect(await owner.run('backup', 'docs')).toMatchObject(wiped);
    expect(await rescuer.run('verify')).toMatchObject(wiped);
    expect(await rescuer.json('undelete')).toMatchObject({
      dryRun: true,
      objects: Object.keys(before).length,
    });
    expect(await state()).toEqual({});
    await rescuer.json('undelete', '--force');
    expect(await state()).toEqual(before);

    await overwrite((bytes) => noise(bytes.length));
    await overwrite(() => Buffer.from('Pay.'));
    expect((await owner.run('list')).stderr).toMatch(/larder undelete/);
    const kept = await versions();
    expect(await rescuer.json('undelete', '--force')).toMatchObject({ problems: [] });
    expect(await state()).toEqual(before);
    expect(await versions()).toEqual(expect.arrayContaining(kept));

    // Tables and envelopes that are followed by other bytes stay sound.
    await overwrite((bytes) => Buffer.concat([bytes.subarray(0, -1), Buffer.of(~bytes.at(-1))]));
    await rescuer.json('undelete', '--force');
    expect(await state()).toEqual(before);
    expect(await rescuer.json('undelete')).toMatchObject({ objects: 0, snapshots: [] });
    await expectSound(1, 2);
  });

  it('goes back to a time, and keeps later snapshots and keys', async () => {
    const { owner, rescuer, save, last, state, expectSound } = await inUse();
    const { scopes } = await owner.json('retention');
    const then = new Date().toISOString();
    await setTimeout(5);
    await owner.json('remove', last);
    await owner.json('unprotect', 'latest');
    await owner.json('key', 'rotate');
    await save(3);
    await owner.json('retention', '--keep-last', '1');
    await owner.json('prune', '--force');
    await owner.json('vacuum', '--force', '--grace', '0');
    const slots = async () => Object.keys(await state()).filter((key) => key.includes('keys/'));
    const [rotated, { snapshots, removed }] = [await slots(), await rescuer.json('undelete')];
    expect([snapshots.length, removed.length]).toEqual([0, 3]);

    expect(await rescuer.json('undelete', '--as-of', then, '--force')).toMatchObject({
      retention: true,
      problems: [],
    });
    expect(await slots()).toEqual(rotated);
    expect((await owner.json('retention')).scopes).toEqual(scopes);
    expect((await owner.json('list')).map((it) => it.protected)).toEqual([true, false, false]);
    await owner.json('maintain', '--force', '--grace', '0');
    await expectSound(1, 2, 3);
  });

  it('undoes a wipe that "init" has followed, unless the new repository has snapshots', async () => {
    const { env, url, rescuer, wipe, expectSound } = await inUse();
    const then = new Date().toISOString();
    await wipe();
    const other = machine(env);
    expect((await other.run('init', url, '--no-save-key')).stderr).toMatch(/has been wiped.*larder undelete/);
    expect((await rescuer.json('undelete')).snapshots).toHaveLength(2);
    await other.json('backup', writeTree(other.path('new'), { a: 'text' }));
    expect((await rescuer.json('undelete')).problems).toEqual([expect.stringMatching(/stood here before/)]);
    expect(await rescuer.run('undelete', '--as-of', then, '--force')).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/Another repository has been made here/),
    });
    await wipe();
    await rescuer.json('undelete', '--as-of', then, '--force');
    await expectSound(1, 2);
  });

  it('brings back a wiped bucket a slice at a time, the config first, and names a snapshot with a bad frame', async () => {
    const { client, Bucket, url, endpoint, owner, save, wipe } = await inUse();
    await owner.json('config', '--parity', '0');
    const bad = await save(3);
    const { Versions } = await client.listObjectVersions({ Bucket, Prefix: 'main/bundles/data/' });
    const [{ Key, VersionId }] = Versions.sort((a, b) => b.LastModified - a.LastModified);
    const Body = Buffer.from(await (await client.getObject({ Bucket, Key })).Body.transformToByteArray());
    Body[100_000] ^= 1;
    await client.deleteObject({ Bucket, Key, VersionId });
    await client.putObject({ Bucket, Key, Body });
    expect((await owner.run('verify', '--full')).status).toBe(4);
    await wipe();

    const store = await openStore({ url, endpoint }, { credentials: CREDENTIALS });
    const makeCurrent = store.versions.makeCurrent.bind(store.versions);
    store.versions.makeCurrent = (it) =>
      it.key.startsWith('bundles/data/') ? Promise.reject(new Error('killed')) : makeCurrent(it);
    await expect(undelete(store, { force: true }, { sliceBits: 4 })).rejects.toThrow('killed');
    expect((await owner.run('vacuum', '--force', '--grace', '0')).status).toBe(4);
    store.versions.makeCurrent = makeCurrent;
    const { status, problems, snapshots } = await undelete(store, { force: true }, { sliceBits: 4 });
    store.close();
    expect([status, problems, snapshots.length]).toEqual([
      'damaged',
      [expect.stringContaining(bad.slice(0, 8))],
      2,
    ]);
    expect(await owner.json('list')).toHaveLength(3);
    await owner.json('restore', `${snapshots[1].id}::docs`, 'out');
    expect(fs.readFileSync(owner.path('out/a')).equals(content(2))).toBe(true);
  });

  it('ends the alarm for a bundle that it has brought back', async () => {
    const { client, Bucket, owner } = await inUse();
    const [{ Key }] = (await client.listObjectsV2({ Bucket, Prefix: 'main/bundles/data/' })).Contents;
    await client.deleteObject({ Bucket, Key });
    expect((await owner.run('verify')).status).toBe(4);
    await owner.json('undelete', '--force');
    expect(await owner.run('status', '--check', '-q')).toMatchObject({ status: 0, stderr: '' });
  });

  it('brings back the rest, and reports damage, where a version has expired', async () => {
    const { client, Bucket, rescuer, owner, wipe, last } = await inUse();
    const { Versions } = await client.listObjectVersions({ Bucket, Prefix: 'main/bundles/data/' });
    const [{ Key, VersionId }] = Versions.sort((a, b) => b.LastModified - a.LastModified);
    await wipe();
    await client.deleteObject({ Bucket, Key, VersionId });
    const { status, stderr } = await rescuer.run('undelete', '--force');
    expect({ status, stderr }).toEqual({ status: 4, stderr: expect.stringContaining(last.slice(0, 8)) });
    expect(await owner.json('list')).toHaveLength(2);
  });
});
