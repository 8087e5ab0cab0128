import fs from 'node:fs';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { createDelta } from '../../../../agent/operations/delta/create.js';
import { exportToFile } from '../../../../agent/operations/restore/export/archive-file.js';
import { restore } from '../../../../agent/operations/restore/restore.js';
import { newRepository, writeTree } from '../../../support/larder.js';
import { scratch } from '../../../support/scratch.js';
import { save } from '../backup/saved.js';
import { asRoot, mountTmpfs } from '../backup/system.js';

const system = vi.hoisted(() => ({ hasSyncfs: true, synced: [] }));

vi.mock('../../../../agent/system/fs/libc.js', async (original) => {
  const libc = await original();
  const { readlinkSync } = await import('node:fs');
  const syncfs = (fd) => (system.synced.push(readlinkSync(`/proc/self/fd/${fd}`)), 0);
  const libcCall = (prototype) =>
    prototype.includes('syncfs') ? () => (system.hasSyncfs ? syncfs : undefined) : libc.libcCall(prototype);
  return { ...libc, libcCall };
});

async function setUp({ hasSyncfs = true, fsync = () => {} } = {}) {
  const { repository, machine } = await newRepository();
  const source = writeTree(`${scratch()}/t`, { a: '1', 'sub/b': '2' });
  await save(repository, source);
  Object.assign(system, { hasSyncfs, synced: [] });
  const flushed = [];
  const spy = vi.spyOn(fs, 'fsyncSync').mockImplementation((fd) => {
    flushed.push(fs.readlinkSync(`/proc/self/fd/${fd}`));
    fsync();
  });
  onTestFinished(() => spy.mockRestore());
  const top = scratch();
  const run = (snapshot = 'latest::t') => restore(repository, { snapshot, target: `${top}/out`, threads: 0 });
  return { repository, machine, source, flushed, top, run };
}

describe.runIf(process.platform === 'linux')('before it reports success', () => {
  it.each(['latest::t', 'latest::t/a'])('a restore of %s flushes its file system once', async (snapshot) => {
    const { top, run } = await setUp();
    await run(snapshot);
    expect(system.synced).toEqual([`${top}/out`]);
  });

  it.runIf(asRoot)('a restore flushes a file system that is mounted inside its target', async () => {
    const { top, run } = await setUp();
    mountTmpfs(`${top}/out/sub`);
    await run();
    expect(system.synced).toEqual([`${top}/out`, `${top}/out/sub`]);
  });

  it('a restore flushes every file and folder where the system has no call for all', async () => {
    const { flushed, top, run } = await setUp({ hasSyncfs: false });
    await run();
    expect(flushed.sort()).toEqual(['', '/out', '/out/a', '/out/sub', '/out/sub/b'].map((it) => top + it));
  });

  it('a restore fails if the disk does', async () => {
    const fsync = () => {
      throw Object.assign(new Error('EIO: i/o error'), { code: 'EIO' });
    };
    await expect((await setUp({ fsync })).run()).rejects.toThrow(/^Cannot flush .*i\/o error/);
  });

  it('a restore to standard output flushes the file that it is redirected to', async () => {
    const { machine } = await setUp();
    const spy = 'import fs from "node:fs"; fs.fsyncSync = (fd) => console.error("flushed", fd);';
    const env = { NODE_OPTIONS: `--import=data:text/javascript,${encodeURIComponent(spy)}` };
    const file = fs.openSync(machine.path('a'), 'w');
    onTestFinished(() => fs.closeSync(file));
    const { done } = machine.start(['restore', 'latest::t/a', '-'], { env, stdio: ['ignore', file, 'pipe'] });
    expect(await done).toMatchObject({ status: 0, stderr: expect.stringMatching(/^Using .*\nflushed 1\n$/) });
  });

  it('a tar, a zip and a delta flush their content and then their name', async () => {
    const { repository, source, flushed, top } = await setUp();
    for (const format of ['tar', 'zip'])
      await exportToFile(repository, { snapshot: 'latest', format, target: `${top}/t.${format}` });
    await createDelta(`${source}/a`, `${source}/sub/b`, `${top}/delta`);
    expect(flushed).toEqual([1, 2, 3].flatMap(() => [expect.stringMatching(/\.partial$/), top]));
  });
});
