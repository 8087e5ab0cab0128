import { execFileSync } from 'node:child_process';
import { X509Certificate } from 'node:crypto';
import fs from 'node:fs';
import { expect, test } from 'vitest';
import { FULL } from '../../../support/tools.js';
import { proxiedLocation } from '../../../support/s3-proxied.js';
import { site } from './site.js';

function certificate(cwd) {
  const command = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out cert -subj /CN=test -addext subjectAltName=IP:127.0.0.1`;
  execFileSync('openssl', command.split(' '), { cwd, stdio: 'ignore' });
  const [key, cert] = ['key', 'cert'].map((file) => fs.readFileSync(`${cwd}/${file}`, 'utf8'));
  return { key, cert };
}

test.runIf(FULL)('profiles remember --ca-cert and --fingerprint, and hold the endpoint to them', async () => {
  const [owner, other] = [site(), site()];
  const tls = certificate(owner.folder);
  const { proxy, location } = await proxiedLocation({ tls });
  const place = [location.url, '--endpoint', location.endpoint];
  await expect(owner.init({ repo: location.url, endpoint: location.endpoint })).rejects.toThrow(
    /not trusted/,
  );
  await owner.json('init', ...place, '--ca-cert', 'cert', '--no-save-key');
  fs.rmSync(owner.path('cert'));
  const snapshot = await owner.save(1);
  const pin = new X509Certificate(tls.cert).fingerprint256;
  await other.json('import', ...place, '--fingerprint', pin, '--key', owner.keyFile());
  // Importing again, as after a rotation, must not forget them.
  await other.import(location.url, { endpoint: location.endpoint });
  await other.expectRestores(snapshot, 1);
  expect(await owner.json('list')).toMatchObject([{ id: snapshot }]);

  proxy.server.setSecureContext(certificate(other.folder));
  proxy.server.closeAllConnections();
  await expect(owner.save(2)).rejects.toThrow(/not trusted/);
  await expect(other.save(2)).rejects.toThrow(/not the pinned one/);
});
