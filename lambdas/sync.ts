import { GetSecretValueCommand, SecretsManagerClient } from '@aws-sdk/client-secrets-manager';
import * as v from 'valibot';
import { UsageError } from '../shared/errors.js';
import { syncJob } from '../shared/jobs/sync/job.js';
import type { StoreOptions } from '../shared/store/store.js';
import { setting } from './invocation.js';
import { stepHandler } from './steps.js';

const secretSchema = v.pipe(
  v.string(),
  v.parseJson(),
  v.object({ accessKeyId: v.string(), secretAccessKey: v.string(), sessionToken: v.optional(v.string()) }),
);

async function readCredentials(
  SecretId: string,
  abortSignal: AbortSignal,
): Promise<StoreOptions['credentials']> {
  const client = new SecretsManagerClient();
  try {
    const { SecretString } = await client.send(new GetSecretValueCommand({ SecretId }), { abortSignal });
    const result = v.safeParse(secretSchema, SecretString);
    if (result.success) return result.output;
    // The library's own message would quote the secret.
    throw new UsageError(`The secret ${SecretId} must be JSON with "accessKeyId" and "secretAccessKey".`);
  } finally {
    client.destroy();
  }
}

export const sync = stepHandler('sync', async (source, { open, signal }) => {
  const {
    LARDER_REPLICA_REGION: region,
    LARDER_REPLICA_ENDPOINT: endpoint,
    LARDER_REPLICA_SECRET,
  } = process.env;
  const credentials = LARDER_REPLICA_SECRET
    ? await readCredentials(LARDER_REPLICA_SECRET, signal)
    : undefined;
  const store = await open({ url: setting('LARDER_REPLICA'), region, endpoint }, credentials);
  if (store.url === source.store.url && !endpoint) {
    throw new UsageError(`${store.url} is the source. Choose another place for the replica.`);
  }
  return { job: syncJob(source), bucket: { store, config: source.config } };
});
