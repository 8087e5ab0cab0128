import { once } from 'node:events';
import http from 'node:http';
import { onTestFinished } from 'vitest';

/** An HTTP server on 127.0.0.1 until the test ends. Resolves to its address. */
export async function serve(handler: http.RequestListener) {
  const server = http.createServer(handler);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

/** One page of a listing as S3 writes it. */
export function listingPage(keys: string[], token?: string) {
  const entry = (key) =>
    `<Contents><Key>${key}</Key><LastModified>2026-01-01T00:00:00.000Z</LastModified><Size>1</Size></Contents>`;
  const more = token ? `<NextContinuationToken>${token}</NextContinuationToken>` : '';
  return `<ListBucketResult><IsTruncated>${Boolean(token)}</IsTruncated>${more}${keys.map(entry).join('')}</ListBucketResult>`;
}
