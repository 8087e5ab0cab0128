// A stand-in for Lambda: a bundled handler in a thread of its own, with its own environment. Plain JavaScript, so
// that benchmarks can use it.
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { pathToFileURL } from 'node:url';
import { isMainThread, MessageChannel, parentPort, Worker, workerData } from 'node:worker_threads';
import { DUMMY_AWS } from '../support/isolation.js';

/** `lines` collects what it logs, parsed. `invoke` takes the event and the milliseconds that Lambda allows. */
export function startFunction({ file, name, environment }) {
  const env = { ...DUMMY_AWS, ...environment };
  const options = { env, workerData: { handler: { file, name } }, stdout: true, stderr: true, execArgv: [] };
  const worker = new Worker(new URL(import.meta.url), options);
  const lines = [];
  for (const input of [worker.stdout, worker.stderr]) {
    createInterface({ input }).on('line', (line) =>
      lines.push(line.startsWith('{') ? JSON.parse(line) : { line }),
    );
  }
  const crashed = new Promise((_, reject) => worker.on('error', reject));
  async function invoke(event, time = 900_000) {
    const { port1, port2 } = new MessageChannel();
    worker.postMessage({ event: JSON.stringify(event), time, port: port2 }, [port2]);
    const [{ answer, error }] = await Promise.race([once(port1, 'message'), crashed]).finally(() =>
      port1.close(),
    );
    if (error) throw Object.assign(new Error(error.message), { name: error.name });
    return JSON.parse(answer);
  }
  return { invoke, lines, stop: () => worker.terminate() };
}

/** Does as the state machine does, one step at a time, and gives the last answer. */
export async function runSteps(invoke, options) {
  let event = { step: 'plan', execution: randomUUID(), options };
  while (event.step) {
    event = await invoke(event);
    for (const shard of event.shards ?? []) {
      let next = { step: 'shard', execution: event.execution, options, shard };
      while (next.step === 'shard') next = await invoke(next);
    }
  }
  return event;
}

if (!isMainThread && workerData?.handler) {
  const { file, name } = workerData.handler;
  const handler = (await import(pathToFileURL(file)))[name];
  parentPort.on('message', async ({ event, time, port }) => {
    const end = Date.now() + time;
    const context = { awsRequestId: randomUUID(), getRemainingTimeInMillis: () => end - Date.now() };
    const reply = await handler(JSON.parse(event), context).then(
      (answer) => ({ answer: JSON.stringify(answer) }),
      ({ name, message }) => ({ error: { name, message } }),
    );
    // The log travels apart from the reply, and has to be there first.
    await Promise.all(
      [process.stdout, process.stderr].map((out) => new Promise((done) => out.write('', done))),
    );
    port.postMessage(reply);
  });
}
