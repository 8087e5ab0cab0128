// Plain JavaScript, so that benchmarks can use it without a build.
import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import { setTimeout as sleep } from 'node:timers/promises';

/**
 * @typedef {object} ProxyRequest
 * @property {number} index Counts from 0.
 * @property {string} method
 * @property {'get'|'head'|'put'|'list'|'delete'|'multipart'} operation
 * @property {string} bucket
 * @property {string} key The whole key within the bucket, or the prefix of a listing.
 * @property {URLSearchParams} query
 * @property {import('node:http').IncomingHttpHeaders} headers
 * @property {number} sent Bytes of the request's body.
 * @property {number} received Bytes of the reply's body.
 * @property {number} [status]
 * @property {Buffer} [body] Of a POST, which names the keys of a delete, or of a change of lock.
 *
 * @typedef {object} ProxyFault
 * @property {number} [delay] Milliseconds to wait first.
 * @property {(request: ProxyRequest) => unknown} [before] Awaited before the server sees the request.
 * @property {number} [status] Answers with this S3 error and `code`, without asking the server.
 * @property {string} [code]
 * @property {string} [body] In place of the error document.
 * @property {Record<string, string>} [headers] Added to that answer.
 * @property {boolean} [reset] Drops the connection, without asking the server.
 * @property {boolean} [stall] Never answers, without asking the server.
 * @property {(request: ProxyRequest) => unknown} [after] Awaited once the server has acted, before the reply.
 * @property {boolean} [loseReply] Drops the connection once the server has acted.
 * @property {number} [cutAfter] Drops the connection after this many bytes of the reply's body.
 * @property {number} [stallAfter] Goes silent after this many bytes of the reply's body.
 */

/** Sits in front of an S3 server: `const proxy = await startProxy(endpoint)`, then use `proxy.endpoint`. */
export async function startProxy(upstream, { tls } = {}) {
  const proxy = new FaultProxy(new URL(upstream), tls);
  await once(proxy.server.listen(0, '127.0.0.1'), 'listening');
  proxy.endpoint = `${tls ? 'https' : 'http'}://127.0.0.1:${proxy.server.address().port}${proxy.base}`;
  return proxy;
}

class FaultProxy {
  /** @type {ProxyRequest[]} */
  requests = [];
  endpoint = '';
  /** Milliseconds added to every request. */
  latency = 0;
  /** The most requests ever under way at once. */
  peak = 0;
  #active = 0;
  #serving = new Set();
  #rules = [];
  #failures = [];
  #agent = new http.Agent({ keepAlive: true, timeout: 2000 });

  constructor(upstream, tls) {
    this.upstream = upstream;
    this.base = upstream.pathname.replace(/\/$/, '');
    this.server = (tls ? https : http).createServer(
      { ...tls, keepAliveTimeout: 60_000 },
      (incoming, outgoing) => {
        this.peak = Math.max(this.peak, ++this.#active);
        outgoing.on('close', () => this.#active--);
        const serving = this.#serve(incoming, outgoing)
          .catch(() => outgoing.destroy())
          .finally(() => this.#serving.delete(serving));
        this.#serving.add(serving);
      },
    );
  }

  /** Once: at that index, or at the first request that matches. @param {ProxyFault} fault */
  at(which, fault) {
    return this.when(typeof which === 'number' ? ({ index }) => index === which : which, fault, 1);
  }

  /** At that index and ever after. @param {ProxyFault} fault */
  from(first, fault) {
    return this.when(({ index }) => index >= first, fault);
  }

  /** @param {(request: ProxyRequest) => boolean} matches @param {ProxyFault} fault */
  when(matches, fault, times = Infinity) {
    this.#rules.push({ matches, fault, times });
    return this;
  }

  /** Forgets the faults and the log. */
  reset() {
    this.#rules = [];
    this.requests.length = this.peak = 0;
  }

  /** Waits for the requests it holds, which reach the server even if their sender has died. */
  async drain() {
    while (this.#serving.size > 0) await Promise.all(this.#serving);
  }

  get bytes() {
    const sum = (field) => this.requests.reduce((total, request) => total + request[field], 0);
    return { sent: sum('sent'), received: sum('received') };
  }

  /** Rejects if a callback threw, so that an assertion inside one is not lost. */
  async close() {
    this.#agent.destroy();
    const closed = new Promise((resolve) => this.server.close(resolve));
    this.server.closeAllConnections();
    await closed;
    if (this.#failures.length > 0) throw this.#failures[0];
  }

  #record({ method, url, headers }) {
    const [path, search] = url.slice(this.base.length + 1).split('?');
    const query = new URLSearchParams(search);
    const [bucket, ...names] = path.split('/').map(decodeURIComponent);
    let operation = method.toLowerCase();
    if (query.has('list-type')) operation = 'list';
    else if (query.has('delete')) operation = 'delete';
    else if (query.has('uploads') || query.has('uploadId')) operation = 'multipart';
    const key = query.get('prefix') ?? names.join('/');
    const index = this.requests.length;
    this.requests.push({ index, method, operation, bucket, key, query, headers, sent: 0, received: 0 });
    return this.requests[index];
  }

  async #call(callback, request) {
    try {
      await callback?.(request);
    } catch (error) {
      this.#failures.push(error);
    }
  }

  async #serve(incoming, outgoing) {
    const request = this.#record(incoming);
    const faults = this.#rules
      .filter((rule) => rule.matches(request) && rule.times-- > 0)
      .map((it) => it.fault);
    const fault = Object.assign({}, ...faults);
    const body = Buffer.concat(await incoming.toArray());
    request.sent = body.length;
    if (request.method === 'POST' || request.query.has('retention')) request.body = body;

    if (this.latency || fault.delay) await sleep(this.latency + (fault.delay ?? 0));
    for (const { before } of faults) await this.#call(before, request);
    if (fault.reset) return outgoing.destroy();
    if (fault.stall) return;
    if (fault.status) {
      request.status = fault.status;
      const code = fault.code ?? (fault.status === 403 ? 'AccessDenied' : 'InternalError');
      outgoing.writeHead(fault.status, { 'content-type': 'application/xml', ...fault.headers });
      return outgoing.end(fault.body ?? `<Error><Code>${code}</Code><Message>Injected</Message></Error>`);
    }

    // The Host header goes through as it is, because it is signed.
    const { hostname, port } = this.upstream;
    const { method, url: path, headers } = incoming;
    const forwarded = http.request({ hostname, port, method, path, headers, agent: this.#agent });
    forwarded.on('error', () => {});
    const [reply] = await once(forwarded.end(body), 'response');
    const whole = Buffer.concat(await reply.toArray());
    request.status = reply.statusCode;
    for (const { after } of faults) await this.#call(after, request);
    if (fault.loseReply) return outgoing.destroy();

    const limit = fault.cutAfter ?? fault.stallAfter;
    const part = whole.subarray(0, limit);
    request.received = part.length;
    outgoing.writeHead(reply.statusCode, reply.headers);
    if (limit === undefined) return outgoing.end(whole);
    outgoing.flushHeaders();
    outgoing.write(part, () => fault.cutAfter !== undefined && outgoing.destroy());
  }
}
