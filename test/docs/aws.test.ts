// What of the guide can run with no AWS: the stack is only synthesized, and MinIO stands in for S3 and IAM.
import { expect, it } from 'vitest';
import { writeTree } from '../support/larder.js';
import { useMinio } from '../support/minio.js';
import { otherDisk } from '../support/scratch.js';
import { FULL } from '../support/tools.js';
import { guide, reader } from './guide.js';

const minio = useMinio();
const section = guide('aws');
const [deploy, asAdmin] = section('Deploy').blocks;

it.runIf(FULL)('gives a stack with the outputs that the guide names', { timeout: 600_000 }, async () => {
  const context = Object.fromEntries([...deploy.matchAll(/-c (\w+)=(\S+)/g)].map((match) => match.slice(1)));
  const host = reader({ env: { CDK_CONTEXT_JSON: JSON.stringify(context), CDK_OUTDIR: 'out' } });
  await host.follow(`"${process.execPath}" "${new URL('../../dist/cdk-app.js', import.meta.url).pathname}"`);
  const template = JSON.parse(host.read('out/Larder.template.json'));
  expect(Object.keys(template.Outputs).join(' ')).toMatch(/Backupweb\w*Policy.*AdminPolicy/);
  expect(JSON.stringify(template.Outputs)).toContain('larder init');
  expect(JSON.stringify(template.Resources)).toContain('ops@example.com');
});

it.runIf(FULL)('lets a machine back up, and only the admin read it', { timeout: 600_000 }, async () => {
  const { url, env } = await minio.bucket({ versioned: true });
  const swaps = { 's3://BUCKET': url, '/srv': '~/srv', '/media/stick': otherDisk() };
  const admin = reader({ env, swaps });
  await admin.follow(asAdmin);

  const policy = await admin.json('access', 'backup', '--ns', 'web');
  const web = reader({ env: (await minio.user(policy)).env, swaps });
  writeTree(web.folder, { 'web.key': admin.read('web.key'), 'srv/index.html': 'hello' });
  const [backUp, look] = section('On each machine').blocks;
  await web.follow(backUp);
  expect((await web.run('restore', 'latest', 'stolen')).stderr).toContain('write-only');
  expect((await web.run('remove', 'latest')).stderr).toMatch(/access denied/i);

  expect(await admin.follow(look)).toContain('web/host/');
  expect(admin.read('restored/srv/index.html')).toBe('hello');
});
