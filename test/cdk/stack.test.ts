import path from 'node:path';
import validate from 'asl-validator';
import { App, Duration, Stack, Validations } from 'aws-cdk-lib';
import { Schedule } from 'aws-cdk-lib/aws-events';
import { Key } from 'aws-cdk-lib/aws-kms';
import { AccountRootPrincipal, Role } from 'aws-cdk-lib/aws-iam';
import { Bucket } from 'aws-cdk-lib/aws-s3';
import { AwsSolutionsChecks } from 'cdk-nag';
import { describe, expect, it, vi } from 'vitest';
import { readSettings } from '../../cdk/context.js';
import { LarderRepository } from '../../cdk/index.js';
import { createStack } from '../../cdk/stack.js';
import { policyOf } from '../../shared/access/roles.js';
import { readAssembly, runApp, statesOf } from './assembly.js';
import { newApp, root } from './synthesize.js';
import { allows } from '../support/iam.js';

// The source looks for the handlers beside itself, where only the build puts them.
vi.mock('../../cdk/handlers.js', () => ({
  HANDLERS: new URL('../../dist/lambda', import.meta.url).pathname,
}));

/** Throws if cdk-nag or the CDK's own check of the template objects to anything. */
function synthesize(context, build = createStack) {
  const app = newApp({ ...context, '@aws-cdk/core:validateAgainstDefaultRules': true });
  build(app);
  const checks = new AwsSolutionsChecks(app);
  Validations.of(app).addPlugins(checks);
  app.synth();
  return { ...readAssembly(app.outdir), app, violations: checks.validateScope(app).violations };
}

const plain = synthesize({});
const full = synthesize({
  prefix: '/team a/main/',
  objectLockDays: '30',
  objectLockMode: 'compliance',
  storageClass: 'glacier-ir',
  alarmEmail: 'ops@example.com',
  backupScopes: 'web, mail/host/mx1',
  syncTo: 's3://offsite/copy',
});
const may = ({ statements }, action, key) =>
  allows(statements, {
    action: `s3:${action}`,
    resource: `arn:aws:s3:::new-bucket/${key}`,
    context: { 's3:if-none-match': '*' },
  });

describe('the stack', () => {
  it('passes cdk-nag, which does object to a bucket that is not ours', () => {
    expect([...plain.violations, ...full.violations]).toEqual([]);
    const app = new App({ outdir: path.join(root, 'control') });
    new Bucket(new Stack(app), 'Other');
    expect(new AwsSolutionsChecks(app).validateScope(app).violations).not.toEqual([]);
  });

  it('has state machines that pass asl-validator', () => {
    expect(Object.keys(plain.machines)).toEqual(['Maintain']);
    expect(Object.keys(full.machines)).toEqual(['Maintain', 'RenewLocks', 'Sync1']);
    for (const { definition } of [plain, full].flatMap(({ machines }) => Object.values(machines))) {
      expect(validate(definition).errorsText()).toBe('');
    }
    expect(validate({ ...plain.machines.Maintain.definition, StartAt: 'Nowhere' }).isValid).toBe(false);
  });

  it('schedules each machine, caps its shards, retries its steps and lets it start its children', () => {
    const targets = full.ofType('Events::Rule').map(({ Targets }) => Targets[0].Arn);
    for (const { id, definition, statements } of Object.values(full.machines)) {
      expect(targets).toContain(id);
      expect(statements).toContainEqual(
        expect.objectContaining({ Action: 'states:StartExecution', Resource: id }),
      );
      const states = statesOf(definition).map(([, state]) => state);
      const maps = states.filter(({ Type }) => Type === 'Map');
      expect(maps).not.toEqual([]);
      for (const map of maps) {
        expect(map).toMatchObject({
          MaxConcurrency: 8,
          ItemProcessor: { ProcessorConfig: { Mode: 'DISTRIBUTED' } },
        });
      }
      expect(allows(statements, { action: 'states:ListExecutions', resource: id })).toBe(true);
      for (const { Retry, Resource } of states.filter(({ Resource }) => Resource?.includes(':lambda:'))) {
        expect(Retry.at(-1)).toMatchObject({ ErrorEquals: ['States.ALL'], MaxAttempts: 6 });
        expect(allows(statements, { action: 'lambda:InvokeFunction', resource: Resource })).toBe(true);
      }
    }
  });

  it('has a private, versioned, TLS-only bucket that outlives it', () => {
    const [bucket] = plain.ofType('S3::Bucket');
    expect(bucket).toMatchObject({
      DeletionPolicy: 'RetainExceptOnCreate',
      VersioningConfiguration: { Status: 'Enabled' },
    });
    expect(Object.values(bucket.PublicAccessBlockConfiguration)).toEqual([true, true, true, true]);
    expect(bucket.LifecycleConfiguration.Rules[0]).toMatchObject({
      NoncurrentVersionExpiration: { NoncurrentDays: 30 },
      AbortIncompleteMultipartUpload: { DaysAfterInitiation: 3 },
    });
    expect(plain.ofType('S3::BucketPolicy')[0]).toMatchObject({
      DeletionPolicy: 'RetainExceptOnCreate',
      PolicyDocument: {
        Statement: [{ Effect: 'Deny', Condition: { Bool: { 'aws:SecureTransport': 'false' } } }],
      },
    });
  });

  it('locks new objects, moves only data bundles to another class, and expires no current object', () => {
    const [{ ObjectLockConfiguration, LifecycleConfiguration }] = full.ofType('S3::Bucket');
    expect(ObjectLockConfiguration.Rule.DefaultRetention).toEqual({ Mode: 'COMPLIANCE', Days: 44 });
    expect(LifecycleConfiguration.Rules.filter((rule) => rule.Transitions)).toMatchObject([
      {
        Prefix: 'team a/main/bundles/data/',
        Transitions: [{ StorageClass: 'GLACIER_IR', TransitionInDays: 30 }],
      },
    ]);
    const verifyOptions = ({ machines }) =>
      new Map(statesOf(machines.Maintain.definition)).get('verify start').Parameters.options;
    // With `indexed`, the budget is spent on bundles that are not cold.
    for (const stack of [plain, full])
      expect(verifyOptions(stack)).toEqual({ mend: true, indexed: true, budget: '3.4%' });
    expect(JSON.stringify(LifecycleConfiguration)).not.toMatch(/"Expiration(InDays|Date)"/);
  });

  it('lets only vacuum delete a bundle, only prune a snapshot, and no function change the config', () => {
    const who = (action, key) =>
      full.functions
        .filter((it) => it.name === it.job && may(it, action, `team a/main/${key}`))
        .map(({ job }) => job);
    expect(who('DeleteObject', 'bundles/data/aa/a')).toEqual(['vacuum']);
    expect(who('PutObject', 'bundles/data/aa/a')).toEqual(['vacuum', 'verify']);
    expect(who('DeleteObject', 'snapshots/host/a/b')).toEqual(['prune']);
    for (const key of ['config', 'keys/a', 'retention']) {
      expect([...who('PutObject', key), ...who('DeleteObject', key)]).toEqual([]);
    }
    expect(who('GetObject', 'keys/a')).toEqual(['sync']);
    expect(who('DeleteObjectVersion', 'bundles/data/aa/a')).toEqual([]);
    for (const it of full.functions)
      expect(it).toMatchObject({ Runtime: 'nodejs24.x', Architectures: ['arm64'] });
  });

  it.each([
    ['Backup', 'backup', {}],
    ['Backupweb', 'backup', { namespace: 'web' }],
    ['Backupmailhostmx1', 'backup', { namespace: 'mail', group: 'host/mx1' }],
    ['Restore', 'restore', {}],
    ['Audit', 'audit', {}],
    ['Admin', 'admin', {}],
  ])('grants %s what "larder access" prints', (name, role, scope) => {
    const flatten = (statements) =>
      statements.map(({ Action, Resource, Condition }) => [[Action].flat(), [Resource].flat(), Condition]);
    const granted = full.ofType('IAM::ManagedPolicy').find(({ id }) => id === full.output(`${name}Policy`));
    const printed = policyOf({ role, url: 's3://new-bucket/team a/main', server: 'aws', ...scope });
    expect(flatten(granted.PolicyDocument.Statement)).toEqual(flatten(printed.Statement));
  });

  it('sends each alarm to a topic that CloudWatch may publish to', () => {
    const [topic] = full.ofType('SNS::Topic');
    const alarms = full.ofType('CloudWatch::Alarm');
    expect(alarms.map(({ id }) => /Monitoring(\w+)\w{8}$/.exec(id)[1])).toEqual([
      ...['MaintainFailed', 'RenewLocksFailed', 'Sync1Failed', 'DamageFound', 'StaleGroup'],
      ...['NeedsAttention', 'RepositoryGone', 'WatchSilent', 'WatchFailed'],
    ]);
    expect(alarms.find(({ id }) => id.includes('WatchSilent'))).toMatchObject({
      MetricName: 'RepositoryPresent',
      Statistic: 'SampleCount',
      ComparisonOperator: 'LessThanThreshold',
      TreatMissingData: 'breaching',
    });
    for (const { AlarmActions } of alarms) expect(AlarmActions).toEqual([topic.id]);
    expect(full.ofType('SNS::TopicPolicy')[0].PolicyDocument.Statement).toContainEqual(
      expect.objectContaining({ Effect: 'Allow', Principal: { Service: 'cloudwatch.amazonaws.com' } }),
    );
    expect(full.ofType('SNS::Subscription')).toMatchObject([{ Endpoint: 'ops@example.com' }]);
    expect(full.ofType('CloudWatch::Dashboard')).toHaveLength(1);
  });

  it('prints the init line, quoted for a shell if need be', () => {
    expect(plain.output('InitCommand')).toBe('larder init s3://new-bucket --region us-east-1');
    expect(full.output('InitCommand')).toBe("larder init 's3://new-bucket/team a/main' --region us-east-1");
  });

  it.runIf(process.env.LARDER_TEST_FULL === '1')(
    'uses an existing bucket as it is, with its key, beside a second repository',
    () => {
      const { ofType, functions } = synthesize({}, (app) => {
        const stack = new Stack(app, 'Larder');
        const encryptionKey = Key.fromKeyArn(stack, 'Key', 'arn:aws:kms:us-east-1:111122223333:key/k');
        const bucket = Bucket.fromBucketAttributes(stack, 'Old', { bucketName: 'old', encryptionKey });
        const first = new LarderRepository(stack, 'Repository', { bucket, prefix: 'a' });
        new LarderRepository(stack, 'RepositoryB', {
          bucket,
          prefix: 'b',
          replicas: [{ url: bucket.s3UrlForObject('c') }],
        });
        const role = new Role(stack, 'Agent', { assumedBy: new AccountRootPrincipal() });
        expect(first.grantBackup(role, { group: 'vm/100' }).success).toBe(true);
        Validations.of(role).acknowledge({ id: 'AwsSolutions-IAM5', reason: 'A backup role names folders.' });
      });
      expect([...ofType('S3::Bucket'), ...ofType('S3::BucketPolicy')]).toEqual([]);
      expect(functions[0].Environment.Variables.LARDER_REPO).toBe('s3://old/a');
      expect(JSON.stringify(functions[0].statements)).toContain('kms:Decrypt');
    },
  );
});

describe('a mistake in the settings', () => {
  it.each([
    [{ prefix: 'a/../b' }, /plain names/],
    [{ prefix: 'a*' }, /cannot name the prefix/],
    [{ prefix: '日本' }, /beyond Latin-1/],
    [{ bucketRegion: 'eu-west-1' }, /for an existing bucket/],
    [{ schedule: Schedule.expression('rate(1 days)') }, /rate\(1 day\)/],
    [{ storageClass: 'DEEP_ARCHIVE' }, /must be one of/],
    [{ storageClass: 'STANDARD_IA', storageClassAfter: Duration.days(1) }, /30 days at the earliest/],
    [{ objectLock: { days: 0 } }, /objectLock.days/],
    [{ maxConcurrency: 0 }, /maxConcurrency/],
    [{ retiredGroups: ['laptop'] }, /not a group/],
    [{ replicas: [{ url: '/mnt/disk' }] }, /s3:\/\/BUCKET/],
    [{ replicas: [{ url: 's3://bkt', endpoint: 'https://minio.example.com' }] }, /needs credentials/],
  ])('is refused by the construct: %j', (props, message) => {
    const stack = new Stack(new App({ outdir: path.join(root, 'refused') }));
    expect(() => new LarderRepository(stack, 'Repository', props)).toThrow(message);
  });

  it.each([
    [{ objectLockDay: '30' }, /"objectLockDay".*objectLockDays/],
    [{ objectLockDays: '30d' }, /whole number/],
    [{ objectLockMode: 'compliance' }, /"objectLockDays" too/],
    [{ kmsKey: 'alias/mine' }, /not an alias/],
    [
      { syncTo: 's3://bkt', syncSecret: 'arn:aws:secretsmanager:us-east-1:111122223333:secret:a' },
      /full ARN/,
    ],
    [{ syncTo: 's3://bkt', syncDelete: 'no' }, /true or false/],
  ])('is refused by the app: %j', (context, message) => {
    expect(() => readSettings(context)).toThrow(message);
  });

  it.runIf(process.env.LARDER_TEST_FULL === '1')('is one line, with no stack trace', async () => {
    await expect(runApp(path.join(root, 'app'), { bucketName: 'Not_A_Name' })).rejects.toMatchObject({
      code: 2,
      stderr: expect.stringMatching(/^Invalid S3 bucket name[^\n]*\n$/),
    });
  });
});
