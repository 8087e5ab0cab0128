import { execFile } from 'node:child_process';
import fs from 'node:fs';
import { promisify } from 'node:util';
import { CfnWaitConditionHandle, Stack } from 'aws-cdk-lib';
import { expect, it, onTestFinished, vi } from 'vitest';
import { keptSettings, SETTINGS_FILE, tieToFile } from '../../cdk/settings-file.js';
import { writeTree } from '../support/larder.js';
import { scratch } from '../support/scratch.js';
import { FULL } from '../support/tools.js';
import { readAssembly, runApp } from './assembly.js';
import { newApp } from './synthesize.js';

const SAFEGUARDS = { alarmEmail: 'ops@example.com', objectLockDays: '30', syncTo: 's3://offsite/main' };

function deploy(folder, context) {
  const kept = keptSettings(context, folder, `${folder}/cdk.out`);
  kept.save();
  return kept;
}

it('keeps each setting until it is changed or unset', () => {
  const folder = scratch();
  deploy(folder, { ...SAFEGUARDS, stackName: 'Vault', syncDelete: 'true' });
  const { settings, note } = deploy(folder, { objectLockDays: 60 });
  expect(settings).toEqual({ ...SAFEGUARDS, stackName: 'Vault', objectLockDays: 60, syncDelete: true });
  expect(note).toContain('alarmEmail="ops@example.com"');
  for (const wrong of [{ alarmEmail: '' }, { unset: 'alarmMail' }, { unset: 'prefix', prefix: 'a' }])
    expect(() => deploy(folder, wrong)).toThrow(/"(alarmEmail|alarmMail|prefix)"/);
  deploy(folder, { unset: 'syncTo' });
  expect(Object.keys(deploy(folder, {}).settings).sort()).toEqual([
    'alarmEmail',
    'objectLockDays',
    'stackName',
  ]);

  fs.truncateSync(`${folder}/${SETTINGS_FILE}`, 20);
  expect(() => deploy(folder, {})).toThrow('Mend it');
});

it('keeps the settings of each stack and account apart', () => {
  const folder = scratch();
  deploy(folder, { ...SAFEGUARDS, stackName: 'A' });
  expect(deploy(folder, { stackName: 'B' }).settings).toEqual({ stackName: 'B' });
  expect(() => deploy(folder, {})).toThrow('has the stacks A, B');
  vi.stubEnv('CDK_DEFAULT_ACCOUNT', '111122223333');
  onTestFinished(() => void vi.unstubAllEnvs());
  expect(deploy(folder, { stackName: 'A' }).settings).toEqual({ stackName: 'A' });
});

it("refuses to drop what an earlier release's template shows", () => {
  const template = {
    Resources: { B: { Type: 'AWS::S3::Bucket' }, S: { Properties: { Protocol: 'email' } } },
  };
  const upgraded = () =>
    writeTree(scratch(), { 'cdk.out/Larder.template.json': JSON.stringify(template, null, 1) });
  const folder = upgraded();
  expect(() => deploy(folder, { memorySize: 512 })).toThrow('set alarmEmail, and this one would drop');
  expect(fs.readdirSync(folder)).toEqual(['cdk.out']);
  expect(deploy(folder, SAFEGUARDS).settings.alarmEmail).toBe('ops@example.com');
  expect(deploy(upgraded(), { unset: 'alarmEmail' }).settings).toEqual({ stackName: 'Larder' });
});

it.runIf(FULL)('ties a stack to its file, which the template can give back', () => {
  const folder = scratch();
  const templateOf = ({ entry }) => {
    const app = newApp();
    const stack = new Stack(app, 'Larder');
    new CfnWaitConditionHandle(stack, 'Anything');
    tieToFile(stack, entry);
    return app.synth().getStackByName('Larder').template;
  };
  const first = templateOf(deploy(folder, SAFEGUARDS));
  const accepts = (next) =>
    next.Rules.SameSettingsFile.Assertions[0].Assert['Fn::Equals'][1] === first.Parameters.SettingsId.Default;
  expect(accepts(templateOf(deploy(folder, { memorySize: 512 })))).toBe(true);
  expect(accepts(templateOf(deploy(scratch(), { memorySize: 512 })))).toBe(false);
  const recovered = deploy(writeTree(scratch(), { [SETTINGS_FILE]: first.Metadata.LarderSettings }), {});
  expect([accepts(templateOf(recovered)), recovered.settings.syncTo]).toEqual([true, SAFEGUARDS.syncTo]);
});

it.runIf(FULL)('keeps no change that only "cdk diff" was given', async () => {
  const app = new URL('../../dist/cdk-app.js', import.meta.url).pathname;
  // Starts the app as the CDK's command does.
  const cdk = `require('node:child_process').execSync(${JSON.stringify(`"${process.execPath}" "${app}"`)})`;
  const folder = writeTree(scratch(), { cdk, 'package.json': '{}' });
  const onFile = () => JSON.parse(fs.readFileSync(`${folder}/${SETTINGS_FILE}`, 'utf8'))[0].settings;
  const run = (command, context) =>
    promisify(execFile)(process.execPath, ['./cdk', command], {
      cwd: folder,
      env: { ...process.env, CDK_OUTDIR: 'out', CDK_CONTEXT_JSON: JSON.stringify(context) },
    });
  deploy(folder, SAFEGUARDS);
  await run('diff', { unset: 'syncTo', objectLockMode: 'compliance' });
  expect(onFile()).toEqual(SAFEGUARDS);
  await run('deploy', { prefix: 'diff' });
  expect(onFile()).toEqual({ ...SAFEGUARDS, prefix: 'diff' });
});

it.runIf(FULL)('builds the same resources on a second deploy that names nothing', async () => {
  const folder = scratch();
  await runApp(folder, SAFEGUARDS);
  const first = readAssembly(folder).machines;
  await runApp(folder, {});
  expect(Object.keys(first)).toEqual(['Maintain', 'RenewLocks', 'Sync1']);
  expect(readAssembly(folder).machines).toEqual(first);
});
