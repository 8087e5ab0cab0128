import fs from 'node:fs';
import { expect, test } from 'vitest';
import { backup } from '../../agent/backup/backup.js';
import { CHUNKER_NAMES } from '../../agent/chunking/chunker.js';
import { changeSettings } from '../../agent/repository/settings.js';
import { restore } from '../../agent/restore/restore.js';
import { CODEC_NAMES } from '../../shared/codecs/codec.js';
import { HASH_NAMES } from '../../shared/hashes/hash.js';
import { machine, newRepository, writeTree } from '../support/larder.js';
import { noise, prose, scratch } from '../support/scratch.js';

const filesOf = (seed) => ({
  text: prose(200_000, seed),
  random: noise(150_000, seed),
  small: prose(500, seed),
});

function expectFiles(folder, files) {
  expect(fs.readdirSync(folder).sort()).toEqual(Object.keys(files).sort());
  for (const [name, content] of Object.entries(files)) {
    expect(fs.readFileSync(`${folder}/${name}`).equals(content), name).toBe(true);
  }
}

test.each([true, false])(
  'every algorithm can be mixed in one repository (encrypted: %s)',
  async (encrypted) => {
    const { repository } = await newRepository({ encrypted });
    const hashes = HASH_NAMES.filter((name) => !encrypted || name !== 'murmur3');
    const source = scratch();
    const files = {};
    let snapshot;
    for (const [at, compression] of CODEC_NAMES.entries()) {
      await changeSettings(repository, {
        compression,
        chunker: CHUNKER_NAMES[at],
        hash: hashes[at % hashes.length],
      });
      const added = Object.entries(filesOf(at)).map(([name, content]) => [`${name}-${at}`, content]);
      writeTree(source, Object.fromEntries(added));
      Object.assign(files, Object.fromEntries(added));
      snapshot = (await backup(repository, { sources: [`data:${source}`], threads: 0 })).id;
    }
    const target = scratch();
    expect((await restore(repository, { snapshot, target, threads: 0 })).problems).toEqual([]);
    expectFiles(`${target}/data`, files);
  },
);

test('murmur3 is refused for an encrypted repository, and comes with a warning otherwise', async () => {
  const { run, path } = machine();
  const sealed = await run('init', 'sealed', '--hash', 'murmur3');
  expect([sealed.status, sealed.stderr]).toEqual([2, expect.stringMatching(/forged/)]);
  expect(fs.existsSync(path('sealed'))).toBe(false);
  const open = await run('init', 'open', '--hash', 'murmur3', '--no-encryption');
  expect([open.status, open.stderr]).toEqual([0, expect.stringMatching(/warning: .*forged/)]);
  const { repository } = await newRepository();
  await expect(changeSettings(repository, { hash: 'murmur3' })).rejects.toThrow(/forged/);
});

test.each([
  [{ compression: 'lz4' }, true],
  [{ chunker: 'fastcdc' }, true],
  [{ chunker: 'rabin' }, false],
  [{ hash: 'blake3' }, false],
])('after %j, a warning says whether deduplication ends', async (change, deduplicates) => {
  const { repository, warnings } = await newRepository();
  const options = { sources: [writeTree(scratch(), { file: noise(600_000) })], full: true, threads: 0 };
  await backup(repository, options);
  await changeSettings(repository, change);
  expect((await backup(repository, options)).bytesUploaded < 100_000).toBe(deduplicates);
  expect(warnings).toEqual(deduplicates ? [] : [expect.stringMatching(/not deduplicate/)]);
});
