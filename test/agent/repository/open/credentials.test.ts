import fs from 'node:fs';
import path from 'node:path';
import { expect, it, onTestFinished, vi } from 'vitest';
import { withoutKey } from '../../../../agent/operations/open.js';
import { initRepository } from '../../../../agent/operations/setup/init.js';
import { parseCredentials } from '../../../../agent/repository/open/credentials.js';
import { s3Location } from '../../../support/s3.js';
import { scratch } from '../../../support/scratch.js';

it.each([
  'AWS_ACCESS_KEY_ID=id\r\nAWS_SECRET_ACCESS_KEY=s/+=\r\n',
  '# keys\nexport AWS_ACCESS_KEY_ID="id"\nexport AWS_SECRET_ACCESS_KEY=\'s/+=\' # new',
  '[other]\naws_access_key_id = x\naws_session_token = x\n[default]\naws_access_key_id = id\naws_secret_access_key = s/+=',
  '{"Version": 1, "AccessKeyId": "id", "SecretAccessKey": "s/+="}',
])('reads %j', (text) => {
  expect(parseCredentials(text, 'the file')).toEqual({ accessKeyId: 'id', secretAccessKey: 's/+=' });
});

it('never quotes what it cannot read', () => {
  for (const text of ['{"SecretAccessKey": hush', 'AWS_SECRET_ACCESS_KEY=hush', 'hush'])
    expect(() => parseCredentials(text, 'the file')).toThrow(
      /^There are no credentials in the file(?!.*hush)/,
    );
});

it("remembers a profile's command, and runs it only if no other user can change it", async () => {
  const [home, { url, endpoint }] = [scratch(), s3Location()];
  vi.stubEnv('AWS_SECRET_ACCESS_KEY', 'wrong');
  onTestFinished(() => void vi.unstubAllEnvs());
  const credentialsCommand = 'echo AWS_ACCESS_KEY_ID=testkey; echo AWS_SECRET_ACCESS_KEY=testsecret';
  const { repository } = await initRepository({
    home,
    repo: url,
    endpoint,
    credentialsCommand,
    saveKey: false,
  });
  const open = (options) => withoutKey({ home, ...options }, ({ config }) => config.repository);
  expect(await open()).toBe(repository);
  await expect(open({ credentialsCommand: 'exit 7' })).rejects.toThrow('ended with status 7');
  fs.chmodSync(path.join(home, 'profiles', 'default.json'), 0o666);
  await expect(open()).rejects.toThrow('other users can write');
});
