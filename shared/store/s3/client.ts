import { createHash } from 'node:crypto';
import { setImmediate } from 'node:timers/promises';
import { S3Client, type S3ClientConfig } from '@aws-sdk/client-s3';
import { UsageError } from '../../errors.js';
import type { StoreLocation, StoreOptions } from '../store.js';
import { Throttle } from '../throttle.js';
import { normalizeEndpoint } from '../url.js';
import { Transport } from './transport.js';
import { Trust } from './trust.js';

const NO_VERSION_WARNING = 'AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED';
const SIGNED_BODY_LIMIT = 64 << 10;
const HASH_SLICE = 4 << 20;
const silent = (): void => {};

/** An SDK client that only builds, signs and parses requests, in the dialect that every S3 server knows. */
export async function createClient(
  location: StoreLocation,
  options: StoreOptions,
  signal: AbortSignal,
): Promise<S3Client> {
  const trust = new Trust(location);
  const limits = [Throttle.of(options.uploadLimit), Throttle.of(options.downloadLimit)] as const;
  const config: S3ClientConfig = {
    profile: location.awsProfile,
    // The SDK writes to the object it is given.
    credentials: options.credentials && { ...options.credentials },
    requestHandler: new Transport(signal, trust, ...limits) as S3ClientConfig['requestHandler'],
    logger: { debug: silent, info: silent, warn: silent, error: silent },
    maxAttempts: 1,
    defaultsMode: 'standard',
    requestChecksumCalculation: 'WHEN_REQUIRED',
    responseChecksumValidation: 'WHEN_REQUIRED',
    expectContinueHeader: false,
    disableClockSkewCorrection: true,
  };

  const chain = quietClient(config).config;
  const region = location.region || (await chain.region().catch(defaultRegion));
  if (!/^[a-z\d]([a-z\d-]{0,61}[a-z\d])?$/i.test(region)) {
    throw new UsageError(`${JSON.stringify(region)} is not a region; use a name such as eu-west-1.`);
  }
  const named = location.endpoint || (await chain.serviceConfiguredEndpoint?.());
  const endpoint = named ? normalizeEndpoint(named) : undefined;
  if (endpoint?.startsWith('http:') && (location.caCert ?? location.fingerprint) !== undefined) {
    throw new UsageError(
      `${endpoint} has no certificate to check; use https:// with --ca-cert or --fingerprint.`,
    );
  }

  const client = quietClient({ ...config, region, endpoint, forcePathStyle: endpoint !== undefined });
  client.middlewareStack.add(
    (next, context) => async (args) => {
      if (/^(PutObject|UploadPart|DeleteObjects)Command$/.test(context.commandName ?? '')) {
        await addContentMd5(args.request as Parameters<typeof addContentMd5>[0]);
      }
      return next(args);
    },
    { step: 'build', priority: 'low', name: 'contentMd5' },
  );
  return client;
}

function defaultRegion(cause: Error): string {
  if (/is missing/.test(cause.message)) return 'us-east-1';
  throw new UsageError('The region in the AWS settings is not valid; use a name such as eu-west-1.', {
    cause,
  });
}

/** The SDK's warning about Node's version would end up in cron mail, and has no other switch. */
function quietClient(config: S3ClientConfig): S3Client {
  const before = process.env[NO_VERSION_WARNING];
  process.env[NO_VERSION_WARNING] = 'true';
  try {
    return new S3Client(config);
  } finally {
    if (before === undefined) delete process.env[NO_VERSION_WARNING];
    else process.env[NO_VERSION_WARNING] = before;
  }
}

async function addContentMd5(request: {
  headers: Record<string, string>;
  body?: string | Uint8Array;
}): Promise<void> {
  const { headers } = request;
  const body =
    typeof request.body === 'string' ? Buffer.from(request.body) : (request.body ?? Buffer.alloc(0));
  const hash = createHash('md5');
  for (let offset = 0; offset < body.length; offset += HASH_SLICE) {
    if (offset > 0) await setImmediate();
    hash.update(body.subarray(offset, offset + HASH_SLICE));
  }
  headers['content-md5'] = hash.digest('base64');
  // The signature covers the MD5, so a big body need not be hashed a second time.
  if (body.length > SIGNED_BODY_LIMIT) headers['x-amz-content-sha256'] = 'UNSIGNED-PAYLOAD';
  // The SDK insists on a CRC for DeleteObjects, which older servers refuse.
  for (const name of Object.keys(headers)) if (/^x-amz-(sdk-)?checksum-/i.test(name)) delete headers[name];
}
