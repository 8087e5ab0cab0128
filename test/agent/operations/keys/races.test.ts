import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { expect, test } from 'vitest';
import { setPassphrase } from '../../../../agent/operations/keys/change.js';
import { changeSettings } from '../../../../agent/operations/setup/settings.js';
import { FULL } from '../../../support/tools.js';
import { filesIn } from '../../../support/tree.js';
import { founded, PASSPHRASE, site } from './site.js';

const configOf = (host) => host.connected(({ config }) => config);

/** Changes a setting, and runs `meanwhile` just before the new config lands. */
function changeAround(host, changes, meanwhile) {
  return host.change(({ repository }) => {
    const { store } = repository;
    const put = store.put.bind(store);
    let isFirst = true;
    store.put = async (key, ...rest) => {
      if (key === 'config' && isFirst && !(isFirst = false)) await meanwhile();
      return put(key, ...rest);
    };
    return changeSettings(repository, changes);
  });
}

const claimsIn = ({ url }) => filesIn(`${url}/jobs/changing`).map((name) => `${url}/jobs/changing/${name}`);

test('of changes at once, each that succeeds holds, and one does', async () => {
  const owner = await founded();
  const changes = [{ parity: 5 }, { compression: 'none' }, { bundleSize: 2 << 20 }];
  const outcomes = await Promise.allSettled(
    changes.map((change) => owner.change(({ repository }) => changeSettings(repository, change))),
  );
  const config = await configOf(owner);
  const holds = changes.map((change) => Object.entries(change).every(([name, it]) => config[name] === it));
  expect(holds).toEqual(outcomes.map(({ status }) => status === 'fulfilled'));
  expect(holds).toContain(true);
  expect(await owner.connected(({ store }) => store.list('jobs/'))).toEqual([]);
});

test('a change that slept through the loss of its claim fails, and leaves the change that overtook it', async () => {
  const owner = await founded({ passphrase: PASSPHRASE });
  const slow = site({ passphrase: PASSPHRASE });
  await slow.import(owner.url);
  const overtaken = changeAround(slow, { parity: 5 }, () => {
    for (const claim of claimsIn(owner)) fs.utimesSync(claim, 1, 1);
    return owner.change((holder) => setPassphrase(holder, 'new'));
  });
  await expect(overtaken).rejects.toThrow('Someone else changed the config');
  expect((await configOf(owner)).parity).toBe(0);
  expect(await site().import(owner.url, { passphrase: 'new' })).toMatchObject({ writeOnly: false });
});

test('the claim of a process that was killed holds nobody up', async () => {
  const owner = await founded();
  let claim;
  await changeAround(owner, { parity: 5 }, () => ([claim] = claimsIn(owner)));
  fs.mkdirSync(`${owner.url}/jobs/changing`, { recursive: true });
  fs.writeFileSync(claim.replace(`_${process.pid}_`, `_${spawnSync('true').pid}_`), '');
  expect(await owner.change(({ repository }) => changeSettings(repository, { parity: 7 }))).toMatchObject({
    parity: 7,
  });
});

test('the new passphrase still imports after a release that makes no claim has overwritten its change', async () => {
  const owner = await founded({ passphrase: PASSPHRASE });
  const before = fs.readFileSync(`${owner.url}/config`);
  await owner.change((holder) => setPassphrase(holder, 'new'));
  fs.writeFileSync(`${owner.url}/config`, before);
  expect(await site().import(owner.url, { passphrase: 'new' })).toMatchObject({ writeOnly: false });
});

test.runIf(FULL)('a change gives up while another is under way', async () => {
  const owner = await founded({ passphrase: PASSPHRASE });
  await changeAround(owner, { parity: 5 }, () =>
    expect(owner.change((holder) => setPassphrase(holder, 'new'))).rejects.toThrow(
      'Someone else is changing',
    ),
  );
  await site().import(owner.url, { passphrase: PASSPHRASE });
  expect((await configOf(owner)).parity).toBe(5);
});
