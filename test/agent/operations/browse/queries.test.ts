import fs from 'node:fs';
import fc from 'fast-check';
import { expect, it, onTestFinished, vi } from 'vitest';
import { diff } from '../../../../agent/operations/browse/diff.js';
import { findDuplicates } from '../../../../agent/operations/browse/duplicates.js';
import { Search } from '../../../../agent/operations/browse/find.js';
import { versionsOf } from '../../../../agent/operations/browse/versions.js';
import { View } from '../../../../agent/operations/browse/view.js';
import { DirectoryWriter } from '../../../../agent/repository/write/tree-writer.js';
import { sha256 } from '../../../../shared/format/bytes.js';
import { noise } from '../../../support/scratch.js';
import { collect, failOnProblem as onProblem, FULL, shelf } from './fixture.js';

async function viewOf(repository) {
  const view = await View.open(repository);
  onTestFinished(() => view.close());
  return view;
}

async function changes(view, old, now, options = {}) {
  const found = await collect(
    diff(view.reader, await view.spot(old), await view.spot(now), { onProblem, ...options }),
  );
  return found.map(
    ({ change, path, fields }) => `${change} ${path}${change === 'metadata' ? ` ${fields}` : ''}`,
  );
}

const grid = () =>
  Object.fromEntries([...Array(125).keys()].map((at) => [`${at % 5}/${(at % 25) - (at % 5)}/${at}/f`, 'x']));

it('reads only the directories on the path of the one file that differs', async () => {
  const { repository, save } = await shelf(grid());
  const [old, now] = [await save(), await save({ '2/5/7/f': 'changed' })];
  const view = await viewOf(repository);
  const read = vi.spyOn(view.reader, 'read');
  expect(await changes(view, old, now)).toEqual(['content src/2/5/7/f']);
  // The top, src, 2, 5 and 7, on either side.
  expect(read.mock.calls.map(([kind]) => kind)).toEqual(Array(10).fill('meta'));
});

it('tells changes of content, metadata and type apart', async () => {
  const { repository, source, save } = await shelf({
    mode: 'x',
    time: 'x',
    same: noise(999),
    'dir/a': '',
    kind: '',
  });
  fs.utimesSync(`${source}/same`, 5, 5);
  const old = await save();
  fs.chmodSync(`${source}/mode`, 0o600);
  fs.chmodSync(`${source}/dir`, 0o700);
  fs.utimesSync(`${source}/time`, 1, 1);
  fs.writeFileSync(`${source}/same`, noise(999, 1));
  fs.utimesSync(`${source}/same`, 5, 5);
  fs.rmSync(`${source}/kind`);
  const now = await save({ 'kind/inner': '' });
  const view = await viewOf(repository);
  const ofContent = ['removed src/kind', 'added src/kind', 'added src/kind/inner', 'content src/same'];
  expect(await changes(view, old, now, { ignoreMetadata: true })).toEqual(ofContent);
  expect((await changes(view, old, now)).filter((line) => !ofContent.includes(line))).toEqual([
    'metadata src/dir mode',
    'metadata src/mode mode',
    'metadata src/time mtime',
  ]);
  expect(await changes(view, `${old}::src/same`, `${now}::src/same`)).toEqual(['content src/same']);
  expect(await changes(view, now, now)).toEqual([]);
});

it('finds exactly the differences between huge directories, passing over the pages they share', async () => {
  const chunks = new Map();
  const source = { read: vi.fn(async (_, id) => chunks.get(id.toString('hex'))) };
  const store = (chunk) => (
    chunks.set(sha256(chunk).toString('hex', 0, 16), chunk),
    sha256(chunk).subarray(0, 16)
  );
  const base = { uid: 0, gid: 0, mode: 0, mtime: { seconds: 0, nanoseconds: 0 } };
  const nameOf = (number) => String(number).padStart(5, '0');
  function place(numbers) {
    const writer = new DirectoryWriter(store);
    for (const number of numbers) writer.add({ ...base, name: Buffer.from(nameOf(number)), type: 'fifo' });
    return { path: '', entry: { ...base, type: 'directory', ...writer.finish() } };
  }
  const between = async (a, b) =>
    (await collect(diff(source, place(a), place(b), { onProblem }))).map(
      ({ change, path }) => `${path} ${change}`,
    );
  const all = [...Array(4000).keys()];
  expect(await between(all, all.toSpliced(2000, 1))).toEqual(['02000 removed']);
  expect(source.read).toHaveBeenCalledTimes(4);

  const gaps = fc.array(fc.tuple(fc.nat(4000), fc.oneof(fc.nat(3), fc.nat(4000))), { maxLength: 4 });
  const without = (runs) =>
    new Set(all.filter((at) => !runs.some(([from, length]) => at >= from && at <= from + length)));
  await fc.assert(
    fc.asyncProperty(gaps.map(without), gaps.map(without), async (a, b) => {
      const expected = all
        .filter((at) => a.has(at) !== b.has(at))
        .map((at) => `${nameOf(at)} ${a.has(at) ? 'removed' : 'added'}`);
      expect(await between(a, b)).toEqual(expected);
    }),
    { numRuns: FULL ? 50 : 5 },
  );
});

it.runIf(FULL)('compares a tree that is 1,800 directories deep', async () => {
  const { repository, save } = await shelf();
  const [old, now] = [await save(), await save({ [`${'a/'.repeat(1800)}file`]: '' })];
  expect(await changes(await viewOf(repository), old, now)).toHaveLength(1801);
});

it('matches a name at any depth, the end of a path, either case on request, and either form of ä', async () => {
  const { repository, save } = await shelf({
    'etc/ssh/config': '',
    'etc/Config': '',
    ssh: '',
    'x/a\u0308': '',
    'y/\u00e4': '',
  });
  await save();
  const view = await viewOf(repository);
  const find = async (pattern, options = {}) =>
    (await collect(new Search(view, { pattern, onProblem, ...options }).in(await view.spot('latest')))).map(
      ({ path }) => Buffer.from(path, 'latin1').toString(),
    );
  expect(await find('config')).toEqual(['src/etc/ssh/config']);
  expect(await find('CONF*', { ignoreCase: true })).toEqual(['src/etc/Config', 'src/etc/ssh/config']);
  expect(await find('ssh/c*')).toEqual(['src/etc/ssh/config']);
  expect(await find('/src/ssh')).toEqual(['src/ssh']);
  expect(await find('/ssh')).toEqual([]);
  expect(await find('ssh', { type: 'directory' })).toEqual(['src/etc/ssh']);
  for (const typed of ['\u00e4', 'a\u0308'])
    expect(await find(typed)).toEqual(['src/x/a\u0308', 'src/y/\u00e4']);
  expect(await find('\u00c4', { ignoreCase: true })).toHaveLength(2);
});

it('finds a match in every snapshot, but reads a directory without one only once', async () => {
  const { repository, save } = await shelf({ ...grid(), 'keep/wanted': '' });
  const ids = [await save(), await save({ other: '' }), await save({ '0/wanted': '' })];
  const view = await viewOf(repository);
  const read = vi.spyOn(view.reader, 'read');
  const found = await collect(
    new Search(view, { pattern: 'wanted', onProblem }).inSnapshots(await view.snapshots()),
  );
  expect(found.map(({ snapshot, path }) => [ids.indexOf(snapshot.listed.id), path])).toEqual([
    [0, 'src/keep/wanted'],
    [1, 'src/keep/wanted'],
    [2, 'src/0/wanted'],
    [2, 'src/keep/wanted'],
  ]);
  // 158 directories, then the 3 and the 4 that lead to a match.
  expect(read).toHaveBeenCalledTimes(158 + 3 + 4);
});

it('counts a content that comes back, or is only touched, as the same version', async () => {
  const { repository, save } = await shelf({ other: '' });
  const ids = [await save()];
  for (const seed of [1, 1, 2, 1]) ids.push(await save({ file: noise(3000, seed) }));
  const view = await viewOf(repository);
  const versions = await versionsOf(view, 'src/file', { snapshots: await view.snapshots(), onProblem });
  expect(versions.map(({ snapshots }) => snapshots.map(({ id }) => ids.indexOf(id)))).toEqual([
    [1, 2, 4],
    [3],
  ]);
  expect(versions[0].spot.snapshot.listed.id).toBe(ids[4]);
});

it('takes neither hard links, empty files nor files of one size for duplicates', async () => {
  const [big, other] = [noise(300_000), noise(300_000, 1)];
  const { repository, source, save } = await shelf({
    a: big,
    b: big,
    c: other,
    e1: '',
    e2: '',
    s1: 'hi',
    s2: 'hi',
    s3: 'ho',
  });
  fs.linkSync(`${source}/c`, `${source}/d`);
  await save();
  const view = await viewOf(repository);
  const sets = async (minSize) =>
    (await findDuplicates(view, await view.spot('latest'), { minSize, onProblem })).map(({ paths }) => paths);
  expect(await sets()).toEqual([
    ['src/a', 'src/b'],
    ['src/s1', 'src/s2'],
  ]);
  expect(await sets(3)).toEqual([['src/a', 'src/b']]);
});

it('reads a snapshot that was made after the view was opened', async () => {
  const { repository, save } = await shelf({ a: '' });
  const view = await viewOf(repository);
  for (const name of ['b', 'c'])
    expect((await view.spot(`${await save({ [name]: '' })}::src/${name}`)).path).toBe(`src/${name}`);
});

it.each([
  ['hash', { hash: 'blake3' }],
  ['chunker', { chunker: 'fixed/16' }],
  ['holes', {}],
])('calls equal bytes equal, and others different, after a change of %s', async (_, config) => {
  const data = noise(300_000);
  const { repository, save, source } = await shelf({ same: data, edited: data, 'deep/same': data });
  fs.truncateSync(`${source}/same`, 3_000_000);
  const old = await save();
  Object.assign(repository.config, config);
  const edited = Buffer.from(data);
  edited[250_000]++;
  const now = await save({ same: fs.readFileSync(`${source}/same`), edited }, { full: true });
  const view = await viewOf(repository);
  expect(await changes(view, old, now, { ignoreMetadata: true })).toEqual(['content src/edited']);
  const options = { snapshots: await view.snapshots(), onProblem };
  const counts = async (path) => (await versionsOf(view, path, options)).map((it) => it.snapshots.length);
  expect(await Promise.all(['src/same', 'src/deep', 'src/edited', 'src'].map(counts))).toEqual([
    [2],
    [2],
    [1, 1],
    [1, 1],
  ]);
});
