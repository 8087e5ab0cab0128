import fs from 'node:fs';
import { describe, expect, it } from 'vitest';
import { policyOf } from '../../../shared/access/roles.js';
import { openStore } from '../../../shared/store/open.js';
import { machine, writeTree } from '../../support/larder.js';
import { proxiedLocation } from '../../support/s3-proxied.js';
import { onCeph } from '../../support/s3.js';
import { noise } from '../../support/scratch.js';
import { AS_GUEST, GUEST, newBucket, s3Client } from '../../support/ceph.js';
import { allows, refusals } from '../../support/iam.js';

const statements = (role, more = {}) =>
  policyOf({ role, url: 's3://bkt/main', server: 'aws', ...more }).Statement;
const NEW = { 's3:if-none-match': '*', 's3:ObjectCreationOperation': true };
const may = (policy, action, key, context = NEW) =>
  allows(policy, { action: `s3:${action}`, resource: `arn:aws:s3:::bkt/${key}`, context });
const KEY = 'arn:aws:kms:us-east-1:111122223333:key/ours';
const OBJECTS = [
  ...['config', 'README.md', 'keys/a', 'retention', 'marks/protected/a', 'marks/doomed/a', 'condemned/a'],
  ...['index/a', 'reports/verify', 'jobs/vacuum/a', 'bundles/data/aa/a', 'snapshots/host/a/b'],
];
const reach = (policy, action) => OBJECTS.filter((key) => may(policy, action, `main/${key}`));

describe('the roles', () => {
  it('let backup add only bundles and snapshots, and delete nothing', () => {
    for (const server of ['aws', 'minio']) {
      const policy = statements('backup', { server });
      expect(reach(policy, 'PutObject')).toEqual(['bundles/data/aa/a', 'snapshots/host/a/b']);
      expect(reach(policy, 'DeleteObject')).toEqual([]);
      expect(reach(policy, 'GetObject')).not.toContain('keys/a');
    }
  });

  it('refuse backup an overwrite on AWS, but not the parts of an upload', () => {
    const put = (context) => may(statements('backup'), 'PutObject', 'main/bundles/data/aa/a', context);
    expect(put({ 's3:ObjectCreationOperation': true })).toBe(false);
    expect(put({})).toBe(false);
    expect(put({ 's3:ObjectCreationOperation': false })).toBe(true);
  });

  it.each([
    ['s3:x-amz-storage-class', 'GLACIER'],
    ['s3:x-amz-storage-class', 'DEEP_ARCHIVE'],
    ['s3:x-amz-server-side-encryption-customer-algorithm', 'AES256'],
  ])('refuse backup an upload on AWS that others could not read, whole or in parts: %s %s', (name, value) => {
    for (const key of ['main/bundles/data/aa/a', 'main/snapshots/host/a/b']) {
      for (const request of [NEW, { 's3:ObjectCreationOperation': false }]) {
        expect(may(statements('backup'), 'PutObject', key, request)).toBe(true);
        expect(may(statements('backup'), 'PutObject', key, { ...request, [name]: value })).toBe(false);
      }
    }
  });

  it("let backup use the bucket's key through S3, and choose no other", () => {
    const policy = statements('backup', { kmsKey: KEY });
    const put = (method, key) =>
      may(policy, 'PutObject', 'main/bundles/data/aa/a', {
        ...NEW,
        's3:x-amz-server-side-encryption': method,
        's3:x-amz-server-side-encryption-aws-kms-key-id': key,
      });
    expect([put(), put('aws:kms', KEY)]).toEqual([true, true]);
    expect([put('aws:kms', `${KEY}2`), put('aws:kms'), put('AES256')]).toEqual([false, false, false]);
    const uses = (role, context) =>
      ['kms:Decrypt', 'kms:GenerateDataKey'].map((action) =>
        allows(statements(role, { kmsKey: KEY }), { action, resource: KEY, context }),
      );
    const viaS3 = { 'kms:ViaService': 's3.us-east-1.amazonaws.com' };
    expect([uses('backup', viaS3), uses('restore', viaS3), uses('backup')]).toEqual([
      [true, true],
      [true, false],
      [false, false],
    ]);
    const users = ['arn:aws:iam::111122223333:user/web'];
    expect(JSON.stringify(statements('backup', { kmsKey: KEY, users }))).not.toContain('kms:Decrypt');
  });

  it('keep backup to its namespace or group, and out of those whose names start the same', () => {
    const places = ['host/a/', 'host/ab/', 'ns/w/host/a/', 'ns/w/ns/x/vm/1/', 'ns/web/host/a/'];
    const writable = (scope) =>
      places.filter((place) => may(statements('backup', scope), 'PutObject', `main/snapshots/${place}x`));
    expect(writable({ namespace: 'w' })).toEqual(['ns/w/host/a/', 'ns/w/ns/x/vm/1/']);
    expect(writable({ group: 'host/a' })).toEqual(['host/a/']);
    expect(writable({ namespace: 'w', group: 'host/a' })).toEqual(['ns/w/host/a/']);
  });

  it('let restore and audit change nothing, and admin touch no old version or other prefix', () => {
    for (const role of ['restore', 'audit']) {
      expect([...reach(statements(role), 'PutObject'), ...reach(statements(role), 'DeleteObject')]).toEqual(
        [],
      );
    }
    expect(reach(statements('admin'), 'DeleteObject')).toEqual(OBJECTS);
    expect(reach(statements('admin'), 'DeleteObjectVersion')).toEqual([]);
    expect(may(statements('admin'), 'GetObject', 'main2/config')).toBe(false);
  });

  it('use no condition on servers that would reject it, and the partition of the region', () => {
    expect(JSON.stringify(statements('backup', { server: 'minio' }))).not.toContain('Condition');
    expect(statements('audit', { region: 'cn-north-1' })[0].Resource).toEqual(['arn:aws-cn:s3:::bkt']);
  });

  it.runIf(process.env.LARDER_TEST_FULL === '1')(
    'allow every request of the commands they are for',
    async () => {
      const { proxy, location } = await proxiedLocation();
      const { url, endpoint } = location;
      const host = machine({ AWS_ENDPOINT_URL: endpoint });
      writeTree(host.path('docs'), { a: noise(100_000) });
      const as = async (role, scope, ...commands) => {
        proxy.reset();
        for (const command of commands) await host.json(...command.split(' '));
        expect(proxy.requests.length).toBeGreaterThan(0);
        expect(refusals(policyOf({ role, url, server: 'aws', ...scope }).Statement, proxy.requests)).toEqual(
          [],
        );
      };
      await as('admin', {}, `init ${url} --no-save-key`);
      const backup = 'backup docs --ns web --group host/a';
      await as(
        'backup',
        { namespace: 'web', group: 'host/a' },
        `import ${url}`,
        backup,
        backup,
        'list --ns web',
      );
      await as('restore', { namespace: 'web' }, 'restore latest out --ns web');
      await as('audit', {}, 'list');
      expect(refusals(statements('audit'), proxy.requests)).not.toEqual([]);
    },
  );
});

describe('larder access', () => {
  it('prints a policy before there is a repository, for the server that the options imply', async () => {
    const host = machine({ AWS_ENDPOINT_URL: '' });
    const print = async (...more) =>
      JSON.parse((await host.run('access', 'backup', '-r', 's3://bkt/main', ...more)).stdout).Statement;
    expect(await print('--ns', 'web')).toEqual(statements('backup', { namespace: 'web' }));
    expect(await print('--endpoint', 'http://127.0.0.1:1')).toEqual(
      statements('backup', { server: 'minio' }),
    );
    expect((await print('--user', 'acme$web'))[0].Principal).toEqual({ AWS: ['arn:aws:iam::acme:user/web'] });
  });

  it('warns of a policy too long for IAM, and splits it into ones that fit and allow the same', async () => {
    const host = machine({ AWS_ENDPOINT_URL: '' });
    const line = ['access', 'backup', '-r', `s3://${'b'.repeat(63)}/${'p'.repeat(400)}`, '--kms-key', KEY];
    const [whole, split] = await Promise.all([host.run(...line), host.run(...line, '--split')]);
    expect([whole.stderr, split.stderr]).toEqual([expect.stringMatching(/Add --split/), '']);
    const parts = JSON.parse(split.stdout);
    for (const part of parts) expect(JSON.stringify(part).length).toBeLessThanOrEqual(6144);
    const rights = ({ Statement }) =>
      Statement.flatMap((it) => it.Resource.map((Resource) => ({ ...it, Resource })));
    expect(parts.flatMap(rights)).toEqual(rights(JSON.parse(whole.stdout)));
  });

  it.each([
    ['backup -r s3://bkt --for aws --kms-key alias/ours', /not the ARN of a KMS key/],
    ['root -r s3://bkt', /backup, restore, audit, admin/],
    ['admin -r s3://bkt --ns web', /whole repository/],
    ['backup -r s3://bkt --group host/*', /not a group/],
    ['backup -r s3://bkt/a*', /cannot name the prefix/],
    ['backup -r s3://bkt --for ceph', /--user/],
    ['backup -r s3://bkt --user *', /not a Ceph user/],
    ['backup -r /srv/backups', /is a directory/],
  ])('refuses "%s"', async (line, message) => {
    const { status, stdout, stderr } = await machine().run('access', ...line.split(' '));
    expect({ status, stdout }).toEqual({ status: 2, stdout: '' });
    expect(stderr).toMatch(message);
  });
});

it.runIf(onCeph)('on Ceph, a user with the backup policy backs up, and is refused all else', async () => {
  const { client, Bucket, endpoint } = await newBucket();
  const url = `s3://${Bucket}/main`;
  const owner = machine({ AWS_ENDPOINT_URL: endpoint });
  const agent = machine({ AWS_ENDPOINT_URL: endpoint, ...AS_GUEST });
  const { keyFile } = await owner.json('init', url, '--no-save-key');
  expect((await agent.run('import', url, '--key', keyFile)).stderr).toMatch(/denied/i);

  const policies = [
    await owner.json('access', 'backup', '--ns', 'web', '--user', 'guest'),
    // On Ceph an object belongs to whoever wrote it, so even the bucket's owner needs a statement.
    await owner.json('access', 'admin', '--user', 'test'),
  ];
  const Policy = JSON.stringify({
    ...policies[0],
    Statement: policies.flatMap(({ Statement }) => Statement),
  });
  await client.putBucketPolicy({ Bucket, Policy });

  const content = noise(300_000);
  writeTree(agent.path('docs'), { a: content });
  await agent.json('import', url, '--key', keyFile);
  await agent.json('backup', 'docs', '--ns', 'web');
  expect(await agent.run('backup', 'docs', '--ns', 'mail')).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/denied/i),
  });

  const keys = async () => (await client.listObjectsV2({ Bucket })).Contents.map(({ Key }) => Key);
  const before = await keys();
  const guest = s3Client(GUEST);
  const denied = { name: 'AccessDenied' };
  for (const Key of before) await expect(guest.deleteObject({ Bucket, Key })).rejects.toMatchObject(denied);
  for (const key of ['config', 'keys/a', 'retention', 'marks/protected/a', 'condemned/a']) {
    await expect(guest.putObject({ Bucket, Key: `main/${key}`, Body: 'x' })).rejects.toMatchObject(denied);
  }
  const store = await openStore({ url, endpoint }, { credentials: GUEST });
  await expect(store.delete(before.map((key) => key.slice('main/'.length)))).rejects.toThrow(/denied/i);
  store.close();
  expect(await keys()).toEqual(before);

  await owner.json('restore', 'latest', 'out', '--ns', 'web');
  expect(fs.readFileSync(owner.path('out/docs/a')).equals(content)).toBe(true);
});
