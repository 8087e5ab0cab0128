// Vitest's global setup. Workers inherit the environment, which is how they are isolated and learn the endpoint.
import { isolateEnvironment } from './isolation.js';
import { BUCKET, CREDENTIALS } from './s3.js';

export default async function setup() {
  isolateEnvironment();
  const given = process.env.LARDER_TEST_S3_ENDPOINT;
  if (given) return createBucket(given);

  const { Miniflare } = await import('miniflare');
  const server = new Miniflare({
    modules: true,
    script: 'export default { fetch: () => new Response(null, { status: 404 }) }',
    host: '127.0.0.1',
    // Otherwise it asks Cloudflare where this machine is.
    cf: false,
    // It logs every cut connection and multipart upload.
    handleRuntimeStdio: (...streams) => streams.forEach((stream) => stream.resume()),
    r2Buckets: { BUCKET: { id: BUCKET, s3Credentials: CREDENTIALS } },
  });
  process.env.LARDER_TEST_MINIFLARE_ENDPOINT = new URL('/cdn-cgi/local/r2/s3', await server.ready).href;
  return () => server.dispose();
}

async function createBucket(endpoint: string) {
  process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = 'true';
  const { S3 } = await import('@aws-sdk/client-s3');
  const client = new S3({
    endpoint,
    region: 'us-east-1',
    credentials: { ...CREDENTIALS },
    forcePathStyle: true,
  });
  delete process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED;
  try {
    await client.createBucket({ Bucket: BUCKET });
  } catch (error) {
    if (error.name !== 'BucketAlreadyOwnedByYou') throw error;
  } finally {
    client.destroy();
  }
}
