// The app's settings. `cdk -c name=value` gives strings; cdk.json may give numbers and arrays too.
import { Duration } from 'aws-cdk-lib';
import { Schedule } from 'aws-cdk-lib/aws-events';
import { type IKey, Key } from 'aws-cdk-lib/aws-kms';
import { Bucket } from 'aws-cdk-lib/aws-s3';
import { Secret } from 'aws-cdk-lib/aws-secretsmanager';
import type { Construct } from 'constructs';
import * as v from 'valibot';
import { KEY_ARN } from '../shared/access/policy.js';
import { UsageError } from '../shared/errors.js';
import type { DataStorageClass, LarderRepositoryProps, ObjectLockProps } from './props.js';

const text = v.pipe(v.string('Give some text'), v.trim(), v.nonEmpty('Give a value, or leave it out'));
const WHOLE = 'Give a whole number';
const whole = v.pipe(
  v.union([v.string(), v.number()], WHOLE),
  v.transform(String),
  v.digits(WHOLE),
  v.transform(Number),
);
const lasting = (unit: (amount: number) => Duration): v.GenericSchema<unknown, Duration> =>
  v.pipe(whole, v.transform(unit));
const list = v.union(
  [
    v.array(text),
    v.pipe(
      v.string(),
      v.transform((all) => all.split(/[\s,]+/).filter(Boolean)),
    ),
  ],
  'Give names with commas between them',
);
const flag = v.pipe(
  v.picklist(['true', 'false'], 'Give true or false'),
  v.transform((value) => value === 'true'),
);
const schedule = v.pipe(
  text,
  v.transform((expression) => Schedule.expression(expression)),
);
const keyArn = v.pipe(text, v.regex(KEY_ARN, 'Give arn:aws:kms:REGION:ACCOUNT:key/ID, not an alias'));
const secret = v.pipe(
  text,
  v.regex(
    /^(arn:aws[a-z-]*:secretsmanager:[a-z\d-]+:\d{12}:secret:[\w/+=.@-]+-[a-zA-Z\d]{6}|[\w/+=.@-]+)$/,
    "Give the secret's name, or its full ARN, which ends in a hyphen and six random characters",
  ),
);

const fields = {
  /** Default: `Larder`. */
  stackName: text,
  /** The name of an existing bucket. */
  bucket: text,
  bucketRegion: text,
  bucketName: text,
  /** The key's ARN. */
  kmsKey: keyArn,
  prefix: v.string(),
  /** With `objectLockMode`, sets `objectLock`. */
  objectLockDays: whole,
  objectLockMode: v.pipe(text, v.toLowerCase()),
  storageClass: v.pipe(
    text,
    v.toUpperCase(),
    v.transform((name) => name.replaceAll('-', '_')),
  ),
  storageClassAfterDays: lasting(Duration.days),
  schedule,
  /** `off` for none. */
  fullVerifySchedule: v.union([v.literal('off'), schedule], 'Give "off", or a schedule like "rate(30 days)"'),
  vacuumRatio: whole,
  vacuumGraceHours: lasting(Duration.hours),
  maxConcurrency: whole,
  memorySize: whole,
  staleAfterHours: lasting(Duration.hours),
  retiredGroups: list,
  alarmEmail: v.pipe(text, v.rfcEmail('Give an email address')),
  /** Namespaces and groups that each get a backup policy of their own. */
  backupScopes: list,
  /** A replica's `url`. The other `sync` settings are its other props. */
  syncTo: text,
  syncRegion: text,
  syncEndpoint: text,
  /** For `credentials`: the secret's name or full ARN. */
  syncSecret: secret,
  syncKmsKey: keyArn,
  syncNamespaces: list,
  syncGroups: list,
  syncDelete: v.union([v.boolean(), flag], 'Give true or false'),
  syncSchedule: schedule,
};
const schema = v.partial(v.strictObject(fields, `The settings are ${Object.keys(fields).join(', ')}`));

export type Settings = v.InferOutput<typeof schema>;

export const DEFAULT_STACK = 'Larder';

/** The CDK's own keys, and its cached look-ups, all have punctuation. */
export function ownContext(context: Record<string, unknown>): Record<string, unknown> {
  return Object.fromEntries(Object.entries(context).filter(([name]) => /^\w+$/.test(name)));
}

/** The setting without which `name` does nothing, or else `name`. */
export function neededBy(name: string): string {
  return name.startsWith('sync') ? 'syncTo' : name === 'objectLockMode' ? 'objectLockDays' : name;
}

/** The names in `-c unset=...`, none of which may be `given` as well. */
export function readUnset(value: unknown, given: Record<string, unknown>): string[] {
  const result = v.safeParse(list, value ?? []);
  if (!result.success) throw new UsageError('"unset" takes the names of settings, with commas between them.');
  for (const name of result.output) {
    if (!Object.hasOwn(fields, name) || name === 'stackName')
      throw new UsageError(`"${name}" is no setting that can be unset. Check its spelling.`);
    if (name in given)
      throw new UsageError(
        `The setting "${name}" is both set and unset. Take it out of the command, or of cdk.json.`,
      );
  }
  return result.output;
}

/** An unknown name is refused: a misspelt `objectLockDays` must not give a bucket with no lock. */
export function readSettings(context: Record<string, unknown>): Settings {
  const result = v.safeParse(schema, ownContext(context), { abortEarly: true });
  if (!result.success) {
    const [issue] = result.issues;
    throw new UsageError(`The setting "${v.getDotPath(issue)}" is not valid. ${issue.message}.`);
  }
  const settings = result.output;
  for (const name of Object.keys(settings)) {
    const needed = neededBy(name);
    if (!(needed in settings))
      throw new UsageError(`The setting "${name}" does nothing alone. Set "${needed}" too.`);
  }
  return settings;
}

export function propsOf(scope: Construct, settings: Settings): LarderRepositoryProps {
  const { bucket, objectLockDays: days, fullVerifySchedule, syncTo, syncSecret } = settings;
  const { bucketName, prefix, schedule, vacuumRatio, maxConcurrency, memorySize, retiredGroups, alarmEmail } =
    settings;
  const findSecret = syncSecret?.startsWith('arn:') ? Secret.fromSecretCompleteArn : Secret.fromSecretNameV2;
  const findKey = (id: string, arn?: string): IKey | undefined =>
    arn ? Key.fromKeyArn(scope, id, arn) : undefined;
  const replica = {
    kmsKey: findKey('SyncKey', settings.syncKmsKey),
    region: settings.syncRegion,
    endpoint: settings.syncEndpoint,
    credentials: syncSecret ? findSecret(scope, 'SyncSecret', syncSecret) : undefined,
    namespaces: settings.syncNamespaces,
    groups: settings.syncGroups,
    delete: settings.syncDelete,
    schedule: settings.syncSchedule,
  };
  return {
    ...{ bucketName, prefix, schedule, vacuumRatio, maxConcurrency, memorySize, retiredGroups, alarmEmail },
    bucket: bucket ? Bucket.fromBucketName(scope, 'Bucket', bucket) : undefined,
    bucketRegion: settings.bucketRegion,
    kmsKey: findKey('Key', settings.kmsKey),
    // The construct checks these two.
    objectLock:
      days === undefined ? undefined : { days, mode: settings.objectLockMode as ObjectLockProps['mode'] },
    storageClass: settings.storageClass as DataStorageClass | undefined,
    storageClassAfter: settings.storageClassAfterDays,
    fullVerifySchedule: fullVerifySchedule === 'off' ? false : fullVerifySchedule,
    vacuumGrace: settings.vacuumGraceHours,
    staleAfter: settings.staleAfterHours,
    replicas: syncTo ? [{ url: syncTo, ...replica }] : [],
  };
}
