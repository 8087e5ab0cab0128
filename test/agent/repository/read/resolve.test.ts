import fs from 'node:fs';
import os from 'node:os';
import { expect, it, onTestFinished, vi } from 'vitest';
import { check } from '../../../../agent/operations/check/check.js';
import { withEntry } from '../../../../agent/repository/read/resolve.js';
import { writeTree } from '../../../support/larder.js';
import { asHost } from '../../operations/restore/fixture.js';
import { shelf } from '../../operations/browse/fixture.js';

/** `find` gives `ID::PATH` of what a name means. */
async function history(files) {
  const the = await shelf(files);
  const notes = [];
  const repository = { ...the.repository, note: (message) => notes.push(message) };
  const find = (text) =>
    withEntry(repository, text, {}, async ({ listed }, { path }) => `${listed.id}::${path}`);
  return { ...the, notes, find };
}

it('takes the newest snapshot at or before a time, and says which', async () => {
  const { save, find, notes } = await history({ a: '' });
  const ids = [await save(), await save(), await save({}, { group: 'vm/1' })];
  expect(await find('latest::src/a')).toBe(`${ids[2]}::src/a`);
  expect(notes.splice(0)).toEqual([expect.stringContaining('of vm/1')]);
  expect(await find('latest@2024-01-02T00:00:00Z::src/a')).toBe(`${ids[1]}::src/a`);
  expect(notes).toEqual([expect.stringContaining(`Using snapshot ${ids[1].slice(0, 8)} of host/a`)]);
  expect(await find('latest@2024-01-01T23:59:59Z')).toBe(`${ids[0]}::`);
  expect(await find('host/a@yesterday')).toBe(`${ids[1]}::`);
  await expect(find('latest@2023-06-01')).rejects.toThrow(
    /no snapshot at or before 2023-06-01.*oldest is from/,
  );
  await expect(find(`${ids[0]}@3d`)).rejects.toThrow('is one snapshot already');
  await expect(find('./notes.txt')).rejects.toThrow('write latest::./notes.txt');
});

it("finds a file by the machine's own path, however it is spelled", async () => {
  const { save, find, source, machine, raw } = await history({ 'sub/a': '' });
  fs.writeFileSync(raw('\xff'), '');
  fs.symlinkSync(source, machine.path('current'));
  const id = await save({}, { sources: [`app:${machine.path('current')}`] });
  const spies = [
    vi.spyOn(process, 'cwd').mockReturnValue(`${source}/sub`),
    vi.spyOn(os, 'homedir').mockReturnValue(source),
  ];
  onTestFinished(() => spies.forEach((spy) => spy.mockRestore()));
  for (const path of [machine.path('current/sub/a'), `${source}//sub/./a`, './a', 'a', '../sub/a', '~/sub/a'])
    expect(await find(`latest::${path}`), path).toBe(`${id}::app/sub/a`);
  expect(await find(`${id}::${source}/\udcff`)).toBe(`${id}::app/\xff`);
  await expect(find(`latest::${source}-other/sub/a`)).rejects.toThrow("starts with an archive's name: app");
});

it('prefers a path that starts with an archive, as it always has', async () => {
  const { save, find, source, machine } = await history({ a: '' });
  const [, top, ...rest] = source.split('/');
  const decoy = writeTree(machine.path('decoy'), { [`${rest.join('/')}/a`]: '' });
  const id = await save({}, { sources: [source, `${top}:${decoy}`] });
  expect(await find(`latest::${source}/a`)).toBe(`${id}::${source.slice(1)}/a`);
});

it('looks in the newest snapshot with that archive, and names the last that held a deleted file', async () => {
  const { save, find, source, machine, notes, repository } = await history({ kept: '', gone: '' });
  const held = [await save(), await save()][1];
  fs.rmSync(`${source}/gone`);
  const newest = await save();
  const other = await save({}, { sources: [writeTree(machine.path('db'), { dump: '' })] });
  for (const top of ['src', source]) {
    expect(await find(`latest::${top}/kept`)).toBe(`${newest}::src/kept`);
    expect(notes.pop()).toContain(newest.slice(0, 8));
    await expect(find(`latest::${top}/gone`)).rejects.toThrow(
      new RegExp(`${newest.slice(0, 8)} .* has no .* use ${held.slice(0, 8)}::src/gone$`),
    );
    await expect(find(`latest::${top}/never`)).rejects.toThrow(`${newest.slice(0, 8)} has no`);
  }
  await expect(find(`${other}::src/kept`)).rejects.toThrow('has no "src/kept"');
  expect(await check(repository, { snapshot: `latest::${source}/kept` })).toMatchObject({ ok: true });
});

it("takes this host's file over another's, which serves only when this host has no such archive", async () => {
  const { save, find, source } = await history({ a: '', b: '' });
  const theirs = await asHost('other', () => save());
  expect(await find(`latest::${source}/a`)).toBe(`${theirs}::src/a`);
  fs.rmSync(`${source}/b`);
  const ours = await save();
  await asHost('other', () => save({ b: '' }));
  expect(await find(`latest::${source}/a`)).toBe(`${ours}::src/a`);
  await expect(find(`latest::${source}/b`)).rejects.toThrow(`${ours.slice(0, 8)} has no`);
});

it('goes to the job that saves a folder which a newer, wider one leaves out', async () => {
  const { save, find, source } = await history({ 'db/a': '', 'db/b': '' });
  const inner = await save({}, { sources: [`${source}/db`] });
  await save({}, { excludes: ['db'] });
  expect(await find(`latest::${source}/db/a`)).toBe(`${inner}::db/a`);
  fs.rmSync(`${source}/db/a`);
  await save();
  await expect(find(`latest::${source}/db/a`)).rejects.toThrow(`use ${inner.slice(0, 8)}::db/a`);
});
