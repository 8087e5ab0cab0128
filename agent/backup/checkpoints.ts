import { isCrowded } from '../write/claims.js';
import type { SnapshotWriter } from '../write/snapshot-writer.js';
import type { FileReader } from './file-reader.js';

const POLL = 100;

/**
 * Calls `write` every so often, with the workers flushed, so that a vacuum spares a long backup's bundles. The
 * same pause empties the table of this run's chunks into the index, which keeps memory flat.
 * Returns a function that stops it.
 */
export function startCheckpoints(
  reader: FileReader,
  writer: SnapshotWriter,
  interval: number,
  write: () => Promise<void>,
): () => Promise<void> {
  let due = performance.now() + interval;
  let running: Promise<void> | undefined;
  const run = async (): Promise<void> => {
    await write();
    await writer.rollOver();
    due = performance.now() + interval;
  };
  const timer = setInterval(
    () => {
      if (running || (performance.now() < due && !isCrowded(writer.known.claims))) return;
      running = reader.whileFlushed(run).then(
        () => (running = undefined),
        (error: unknown) => reader.fail(error),
      );
    },
    Math.min(POLL, interval),
  );
  return async () => {
    clearInterval(timer);
    await running;
  };
}
