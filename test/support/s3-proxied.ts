import { onTestFinished } from 'vitest';
import { startProxy } from './fault-proxy.js';
import { s3Location } from './s3.js';

/** A fresh place on the test server, reached through a fault proxy that closes when the test ends. */
export async function proxiedLocation(options?: Parameters<typeof startProxy>[1]) {
  const direct = s3Location();
  const proxy = await startProxy(direct.endpoint, options);
  onTestFinished(() => proxy.close());
  return { proxy, direct, location: { url: direct.url, endpoint: proxy.endpoint } };
}
