import fs from 'node:fs';
import { expect, it, onTestFinished, vi } from 'vitest';
import { removePath } from '../../../../agent/operations/revise/remove-path.js';
import { writeTree } from '../../../support/larder.js';
import { noise } from '../../../support/scratch.js';
import { describeTree, filesIn } from '../../../support/tree.js';
import { intercepted } from '../revise/fixture.js';
import { restore } from '../../../../agent/operations/restore/restore.js';
import { save, skipping } from '../backup/saved.js';
import { asRoot, mountTmpfs, shell } from '../backup/system.js';
import { saved, unfinished, withSummary } from './fixture.js';

const ROLL_BACK = { target: undefined, inPlace: true, overwrite: true, delete: true };
const left = (folder) => filesIn(folder).sort();

it('rolls a folder back exactly', async () => {
  const script = `touch $'\\xfe'; ln -s a link; chmod 555 locked; chmod 750 .`;
  const { back, src } = await saved({ a: 'old', 'sub/b': '', 'locked/c': '', file: 'x' }, script);
  const before = describeTree(src);
  shell(
    `echo new >a; touch $'\\xff' sub/$'new\\nline'; mkfifo pipe; ln a hard; chmod 755 . locked; touch locked/d
    rm file; mkdir -p file/deep new/deep; touch file/deep/e new/deep/f; chmod 555 locked new/deep`,
    src,
  );
  expect(await back(ROLL_BACK)).toMatchObject({ deleted: 10, problems: [] });
  expect(describeTree(src)).toEqual(before);
});

it('deletes nothing if it has to refuse to replace', async () => {
  const { back, src } = await saved({ a: 'old' });
  writeTree(src, { a: 'new', extra: '' });
  await expect(back({ ...ROLL_BACK, overwrite: false })).rejects.toThrow('--overwrite');
  expect(left(src)).toEqual(['a', 'extra']);
});

it('spares what the backup excluded or skipped, what it would have, and what was removed from it', async () => {
  const files = {
    a: '',
    'old.log': '',
    shrinks: noise(2000),
    'marked/.skip': '',
    'marked/x': '',
    'keys/secret': '',
  };
  const { repository, back, src } = await saved(files);
  const rules = { excludes: ['*.log', 'build/'], excludeLargerThan: 1000, excludeIfPresent: ['.skip'] };
  await skipping(`${src}/unread`, () => save(repository, src, rules));
  await removePath(repository, { snapshot: 'latest::src/keys/secret' });
  const since = {
    unread: '',
    shrinks: '',
    huge: noise(2000),
    'new/b.log': '',
    'build/c': '',
    'tmp/.skip': '',
    'tmp/y': '',
  };
  writeTree(src, { ...since, 'new/extra': '', extra: '' });
  expect(await back(ROLL_BACK)).toMatchObject({ deleted: 2, problems: [] });
  expect(left(src)).toEqual(Object.keys({ ...files, ...since }).sort());
  writeTree(src, { 'marked/z': '' });
  expect((await back({ ...ROLL_BACK, snapshot: 'latest::src/marked' })).deleted).toBe(0);
});

it('deletes only what the patterns choose, and nothing beside the archives in a target', async () => {
  const { back, out } = await saved({ 'a.txt': '', 'sub/b': '' });
  writeTree(out, {
    mine: '',
    'mine.d/c.txt': '',
    'src/c.txt': '',
    'src/d': '',
    'src/new/e.txt': '',
    'src/keep.txt': '',
  });
  await back({ snapshot: 'latest', delete: true, patterns: ['*.txt', '!keep.txt'] });
  expect(left(out)).toEqual(['mine', 'mine.d/c.txt', 'src/a.txt', 'src/d', 'src/keep.txt']);
  await back({ snapshot: 'latest', delete: true });
  expect(left(out)).toEqual(['mine', 'mine.d/c.txt', 'src/a.txt', 'src/sub/b']);
});

it('deletes a link, and nothing that it leads to', async () => {
  const { back, src, out } = await saved({ 'sub/a': '' });
  writeTree(out, { victim: '' });
  shell(`rm -r sub; ln -s ${out} sub; ln -s ${out} link`, src);
  expect((await back(ROLL_BACK)).deleted).toBe(1);
  expect([fs.readdirSync(src), left(out)]).toEqual([['sub'], ['victim']]);
});

it.runIf(asRoot)('crosses no mount, not even a bind mount of the same file system', async () => {
  const { back, src, out } = await saved({ 'sub/a': '' });
  writeTree(mountTmpfs(`${src}/sub`), { kept: '' });
  writeTree(out, { victim: '' });
  shell(`mkdir -p 'new/bound here'; mount --bind ${out} 'new/bound here'`, src);
  onTestFinished(() => void shell(`umount -l 'new/bound here'`, src));
  expect(await back(ROLL_BACK)).toMatchObject({ deleted: 0, problems: [] });
  expect([left(`${src}/sub`), left(out)]).toEqual([['a', 'kept'], ['victim']]);
});

it('spares the repository, the keys and the caches', async () => {
  const { back, machine } = await saved({ a: '' });
  const own = () => left(machine.folder).filter((name) => /^(repo|home\/(keys|profiles))\//.test(name));
  const before = own();
  await back({ target: machine.folder, delete: true });
  expect(fs.existsSync(machine.path('src'))).toBe(false);
  await back({ target: machine.path('home/keys'), delete: true });
  expect(own()).toEqual(expect.arrayContaining(before));
});

it('keeps what changes while it runs, and follows no link that appears', async () => {
  const { repository, src, out } = await saved({ a: noise(5000) });
  shell('rm a; mkdir new swapped; touch edited new/b swapped/c', src);
  let isDone = false;
  const racing = intercepted(repository, (method, key) => {
    if (isDone || method !== 'get' || !key.startsWith('bundles/data')) return;
    isDone = true;
    shell(`echo more >edited; touch late new/late; mv swapped ${out}; ln -s ${out} swapped`, src);
  });
  // This fills the index, so the first data that is asked for next is the file's.
  await restore(repository, { snapshot: 'latest', target: `${out}.warm`, threads: 0 });
  const { problems, deleted } = await restore(racing, { ...ROLL_BACK, snapshot: 'latest', threads: 0 });
  expect(deleted).toBe(1);
  expect(problems.map(({ path }) => path.slice(src.length + 1))).toEqual([
    'edited',
    'new',
    'swapped/c',
    'swapped',
  ]);
  for (const name of ['edited', 'late', 'new/late', 'swapped/c'])
    expect(fs.existsSync(`${src}/${name}`)).toBe(true);
});

it('keeps a file that the disk lists under another spelling', async () => {
  const { back, src } = await saved({ readme: 'x' });
  // As a file system that ignores case: both names lead to one file, and one of them is listed.
  fs.linkSync(`${src}/readme`, `${src}/README`);
  const readdir = fs.readdirSync;
  const spy = vi.spyOn(fs, 'readdirSync');
  spy.mockImplementation((folder, options) =>
    fs.realpathSync.native(folder) === src ? ['README'] : readdir(folder, options),
  );
  expect((await back(ROLL_BACK).finally(() => spy.mockRestore())).deleted).toBe(0);
});

it('deletes nothing if the snapshot turns out damaged', async () => {
  const { back, src, machine, warnings } = await saved({ a: noise(5000) });
  fs.renameSync(`${src}/a`, `${src}/renamed`);
  fs.rmSync(machine.path('repo/bundles/data'), { recursive: true });
  expect(await back(ROLL_BACK)).toMatchObject({ deleted: 0, problems: [{ kind: 'damaged' }] });
  expect(left(src)).toEqual(['renamed']);
  expect(warnings.join()).toContain('was not deleted');
});

it('refuses a snapshot whose gaps prove nothing', async () => {
  const { repository, back, src, out, machine } = await saved({ a: '' }, 'tar cf ../src.tar a');
  writeTree(out, { extra: '' });
  const refused = async (snapshot, why) => expect(back({ snapshot, delete: true })).rejects.toThrow(why);
  await refused('latest::src/a', 'this is a file');
  const revised = await withSummary({ recordedRoot: Buffer.alloc(16) }, () => save(repository, src));
  await refused(`${revised.id}::src`, 'older larder');
  await refused((await save(repository, machine.path('src.tar'), { tar: true })).id, 'did not record');
  fs.rmSync(`${src}/a`);
  await refused((await save(repository, src)).id, 'found its source empty');
  await refused(await unfinished(repository, out), 'never finished');
  expect(left(out)).toEqual(['extra']);
});
