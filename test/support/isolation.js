// Tests and benchmarks talk only to servers on 127.0.0.1, and must never see the developer's credentials, profiles
// or proxies. Plain JavaScript, so that benchmarks can use it without a build.

export const DUMMY_AWS = {
  AWS_ACCESS_KEY_ID: 'testkey',
  AWS_SECRET_ACCESS_KEY: 'testsecret',
  AWS_REGION: 'us-east-1',
  AWS_EC2_METADATA_DISABLED: 'true',
  AWS_CONFIG_FILE: '/dev/null',
  AWS_SHARED_CREDENTIALS_FILE: '/dev/null',
  // Nothing listens here, so a test that forgets its endpoint cannot reach AWS.
  AWS_ENDPOINT_URL: 'http://127.0.0.1:1',
};

// Every node that starts with NODE_EXTRA_CA_CERTS first parses all the certificates it trusts.
const INHERITED = /^(AWS_|XDG_|RESTIC_|BORG_|LARDER_(?!TEST_|BENCH_)|NODE_EXTRA_CA_CERTS$)|_proxy$/i;

/** Changes the environment of this process, and so of those it starts. */
export function isolateEnvironment() {
  for (const name of Object.keys(process.env)) if (INHERITED.test(name)) delete process.env[name];
  Object.assign(process.env, DUMMY_AWS);
}
