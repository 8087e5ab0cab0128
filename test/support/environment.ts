// Tests must never see the developer's credentials, profiles or proxies.
import fc from 'fast-check';

for (const name of Object.keys(process.env)) {
  if (/^(AWS_|XDG_|LARDER_(?!TEST_))|_proxy$/i.test(name)) delete process.env[name];
}
Object.assign(process.env, {
  AWS_ACCESS_KEY_ID: 'testkey',
  AWS_SECRET_ACCESS_KEY: 'testsecret',
  AWS_REGION: 'us-east-1',
  AWS_EC2_METADATA_DISABLED: 'true',
  AWS_CONFIG_FILE: '/dev/null',
  AWS_SHARED_CREDENTIALS_FILE: '/dev/null',
  // Nothing listens here, so a test that forgets its endpoint cannot reach AWS.
  AWS_ENDPOINT_URL: 'http://127.0.0.1:1',
});

fc.configureGlobal({ seed: Number(process.env.LARDER_TEST_SEED ?? 1) });
