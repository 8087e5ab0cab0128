import { CfnParameter, Stack } from 'aws-cdk-lib';
import { Schedule } from 'aws-cdk-lib/aws-events';
import { AccountRootPrincipal, Group, Role, ServicePrincipal, User } from 'aws-cdk-lib/aws-iam';
import { Alias, Key } from 'aws-cdk-lib/aws-kms';
import { Bucket } from 'aws-cdk-lib/aws-s3';
import { Secret } from 'aws-cdk-lib/aws-secretsmanager';
import { Topic } from 'aws-cdk-lib/aws-sns';
import { beforeAll, describe, expect, it, vi } from 'vitest';
import { checkSchedule } from '../../cdk/check-schedule.js';
import { LarderRepository } from '../../cdk/index.js';
import { createStack } from '../../cdk/stack.js';
import { allows } from '../support/iam.js';
import { assemble, newApp } from './synthesize.js';

vi.mock('../../cdk/handlers.js', () => ({
  HANDLERS: new URL('../../dist/lambda', import.meta.url).pathname,
}));

const FULL = process.env.LARDER_TEST_FULL === '1';
const keyArn = (name) =>
  `arn:aws:kms:us-east-1:111122223333:key/mrk-${Buffer.from(name).toString('hex').padEnd(32, '0')}`;
const SECRET = 'arn:aws:secretsmanager:eu-north-1:111122223333:secret:larder-backup';
const CLOUDWATCH = expect.objectContaining({ Principal: { Service: 'cloudwatch.amazonaws.com' } });
const construct = (propsOf) => () => {
  const stack = new Stack(newApp());
  return new LarderRepository(stack, 'Repository', propsOf(stack));
};
const viaS3 = { 'kms:ViaService': 's3.us-east-1.amazonaws.com' };
const mayUse = ({ statements }, action, key) =>
  allows(statements, { action: `kms:${action}`, resource: keyArn(key), context: viaS3 });

describe.runIf(FULL)('with the longest names, keys, and several grants each', () => {
  const prefix = 'p'.repeat(400);
  const namespaces = ['web', 'mail', 'db'];
  let stack;
  beforeAll(() => {
    stack = assemble((scope) => {
      const [kmsKey, replicaKey] = ['main', 'copy'].map((id) => Key.fromKeyArn(scope, id, keyArn(id)));
      const repository = new LarderRepository(scope, 'Repository', {
        ...{ prefix, kmsKey, objectLock: { days: 30 } },
        replicas: [{ url: `s3://${'r'.repeat(63)}/${prefix}`, delete: true, kmsKey: replicaKey }],
      });
      for (const grantee of [
        new User(scope, 'User'),
        new Group(scope, 'Group'),
        new Role(scope, 'Role', { assumedBy: new AccountRootPrincipal() }),
        User.fromUserName(scope, 'Imported', 'imported'),
      ]) {
        for (const namespace of namespaces) repository.grantBackup(grantee, { namespace });
        repository.grantRestore(grantee);
      }
    });
  }, 120_000);
  const holders = (policy) => [policy.Roles, policy.Users, policy.Groups].flat().filter(Boolean);
  const sizeOf = ({ PolicyDocument }) => JSON.stringify(PolicyDocument).length;

  it("every identity stays within IAM's limits", () => {
    const [inline, managed] = ['Policy', 'ManagedPolicy'].map((type) => stack.ofType(`IAM::${type}`));
    expect(Math.max(...managed.map(sizeOf))).toBeLessThanOrEqual(6144);
    for (const holder of new Set([...inline, ...managed].flatMap(holders))) {
      const of = (policies) => policies.filter((policy) => holders(policy).includes(holder));
      expect(of(managed).length, holder).toBeLessThanOrEqual(10);
      const size = of(inline).reduce((sum, policy) => sum + sizeOf(policy), 0);
      expect(size, holder).toBeLessThanOrEqual(holder.includes('Role') ? 10_240 : 0);
    }
  });

  it('no right is lost among the policies', () => {
    for (const name of ['User', 'Group', 'Role', 'imported']) {
      const statements = stack
        .ofType('IAM::ManagedPolicy')
        .filter((policy) => holders(policy)[0].startsWith(name))
        .flatMap(({ PolicyDocument }) => PolicyDocument.Statement);
      const mayAdd = (namespace, more = {}) =>
        allows(statements, {
          action: 's3:PutObject',
          resource: `arn:aws:s3:::${'b'.repeat(63)}/${prefix}/snapshots/ns/${namespace}/host/a/b`,
          context: { 's3:if-none-match': '*', ...more },
        });
      expect([...namespaces, 'other'].filter((it) => mayAdd(it))).toEqual(namespaces);
      expect(mayAdd('web', { 's3:x-amz-server-side-encryption': 'aws:kms' })).toBe(false);
      expect(mayUse({ statements }, 'GenerateDataKey', 'main')).toBe(true);
    }
  });

  it('the bucket encrypts with the key, and each function may use just the keys it needs', () => {
    expect(stack.ofType('S3::Bucket')[0].BucketEncryption.ServerSideEncryptionConfiguration).toMatchObject([
      { BucketKeyEnabled: true, ServerSideEncryptionByDefault: { KMSMasterKeyID: keyArn('main') } },
    ]);
    const who = (...use) => stack.functions.filter((it) => mayUse(it, ...use)).map(({ name }) => name);
    expect(who('Decrypt', 'main')).toHaveLength(stack.functions.length);
    // These share one role, and sync writes a note of the replica in the source.
    const replicating = ['sync', 'replica vacuum', 'replica reindex', 'replica verify'];
    expect(who('GenerateDataKey', 'main')).toEqual([
      'prune',
      'vacuum',
      'reindex',
      'verify',
      'lock',
      ...replicating,
    ]);
    expect(who('GenerateDataKey', 'copy')).toEqual(replicating);
  });
});

it('the app refuses a prefix that one managed policy for each role could not hold', () => {
  expect(() => createStack(newApp({ prefix: 'p'.repeat(400) }))).toThrow(
    /6144 characters. Use a shorter prefix/,
  );
});

it.runIf(FULL)('an existing bucket may be elsewhere and cold, and settings may be parameters', () => {
  const { functions, output, machines } = assemble((stack) => {
    const number = (id) => new CfnParameter(stack, id, { type: 'Number' }).valueAsNumber;
    const text = (id) => new CfnParameter(stack, id).valueAsString;
    const replica = (credentials) => ({ url: 's3://far', endpoint: 'https://s3.example.com', credentials });
    new LarderRepository(stack, 'Repository', {
      bucket: Bucket.fromBucketAttributes(stack, 'Old', { bucketName: 'old', region: 'eu-west-1' }),
      storageClass: 'GLACIER_IR',
      ...{
        memorySize: number('Memory'),
        schedule: Schedule.expression(text('When')),
        retiredGroups: [text('Gone')],
      },
      replicas: [
        replica(Secret.fromSecretNameV2(stack, 'ByName', 'larder-backup')),
        replica(Secret.fromSecretCompleteArn(stack, 'ByArn', `${SECRET}-AbC123`)),
      ],
    });
  });
  const variables = (name) =>
    functions.filter((it) => it.name === name).map((it) => it.Environment.Variables);
  expect(functions[0].MemorySize).toBe('Memory');
  expect(variables('prune')).toMatchObject([{ LARDER_REPO: 's3://old', LARDER_REPO_REGION: 'eu-west-1' }]);
  expect(output('InitCommand')).toBe('larder init s3://old --region eu-west-1');
  // With `indexed`, the budget is spent only on bundles that are not cold yet.
  expect(JSON.stringify(machines.Maintain.definition)).toContain('"indexed":true,"budget"');
  const secrets = ['larder-backup', `${SECRET}-AbC123`];
  expect(variables('sync').map((it) => it.LARDER_REPLICA_SECRET)).toEqual(secrets);
  expect(variables('replica verify')).toMatchObject(
    secrets.map((secret) => ({ LARDER_REPO_ENDPOINT: 'https://s3.example.com', LARDER_REPO_SECRET: secret })),
  );
  expect(variables('replica verify')[0].LARDER_REPO_REGION).toBeUndefined();
});

it.runIf(FULL)("CloudWatch may publish to a user's topic, and a default policy is left in place", () => {
  const { ofType, messages } = assemble((stack) => {
    const topics = {
      Strict: new Topic(stack, 'Strict', { enforceSSL: true, masterKey: new Key(stack, 'Key') }),
      Later: new Topic(stack, 'Later'),
      Plain: new Topic(stack, 'Plain', { masterKey: Key.fromKeyArn(stack, 'Imported', keyArn('a')) }),
    };
    for (const [id, alarmTopic] of Object.entries(topics))
      new LarderRepository(stack, `Repository${id}`, { alarmTopic });
    topics.Later.grantPublish(new ServicePrincipal('events.amazonaws.com'));
  });
  const policies = ofType('SNS::TopicPolicy');
  expect(policies.map(({ id }) => id.split('Policy')[0])).toEqual(['Strict', 'Later']);
  for (const { PolicyDocument } of policies) expect(PolicyDocument.Statement).toContainEqual(CLOUDWATCH);
  expect(ofType('KMS::Key')[0].KeyPolicy.Statement).toContainEqual(CLOUDWATCH);
  expect(messages.filter(({ entry }) => /key of alarmTopic/.test(entry.data))).toHaveLength(1);
});

it.each([
  [
    /alias\/aws\/sns/,
    (stack) => ({
      alarmTopic: new Topic(stack, 'T', { masterKey: Alias.fromAliasName(stack, 'A', 'alias/aws/sns') }),
    }),
  ],
  [/names an alias/, (stack) => ({ kmsKey: Alias.fromAliasName(stack, 'A', 'alias/mine') })],
  [
    /misread the partial ARN/,
    (stack) => ({
      replicas: [{ url: 's3://far', credentials: Secret.fromSecretPartialArn(stack, 'S', SECRET) }],
    }),
  ],
  [
    /^objectLock.days must be known/,
    (stack) => ({ objectLock: { days: new CfnParameter(stack, 'P', { type: 'Number' }).valueAsNumber } }),
  ],
  [/^storageClass must be known/, (stack) => ({ storageClass: new CfnParameter(stack, 'P').valueAsString })],
  [
    /only the bucket can be a parameter/,
    (stack) => ({ replicas: [{ url: new CfnParameter(stack, 'P').valueAsString }] }),
  ],
])('the construct refuses with %s', (message, propsOf) => expect(construct(propsOf)).toThrow(message));

describe('a schedule', () => {
  const check = (expression) => () => checkSchedule('schedule', Schedule.expression(expression));

  it.each([
    ...['rate(1 day)', 'rate(12 hours)', 'cron(0 4 * * ? *)', 'cron(0/15 8-17,20 ? jan-MAR MON-FRI 2030)'],
    ...['cron(0 0 L * ? *)', 'cron(0 0 3W * ? *)', 'cron(0 0 ? * 6L *)', 'cron(*/5 0 ? * 3#2 *)'],
  ])('may be %s', (expression) => expect(check(expression)).not.toThrow());

  it.each([
    ['cron(0 4 * * * *)', /either the day of the month/],
    ['cron(0 4 ? * ? *)', /either the day of the month/],
    ['cron(0 24 * * ? *)', /hour must be from 0 to 23/],
    ['cron(0 4 ? * 0 *)', /day of the week must be from 1 to 7/],
    ['cron(0 4 * * ?)', /Write it like/],
    ['0 4 * * *', /Write it like/],
    ['rate(1 days)', /Write "rate\(1 day\)"/],
    ['rate(2 hour)', /Write "rate\(2 hours\)"/],
    ['rate(0 days)', /at least 1/],
  ])('may not be %s', (expression, message) => expect(check(expression)).toThrow(message));
});
