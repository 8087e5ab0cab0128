import * as v from 'valibot';
import { CHUNK_ID_SIZE } from './ids.js';
import { binary, binaryOf, count, decodeRecord } from './record.js';

const archive = v.looseObject({
  /** The name of its entry in the root directory. */
  name: binary,
  /** `tree`, `file`, `image` or `stream`. For display only: the entry's type says how to restore it. */
  kind: v.string(),
  /** The absolute path it was read from, if it had one. */
  source: v.optional(binary),
});

// Loose, so that a revision keeps the fields a newer larder wrote.
const summary = v.looseObject({
  /** The root directory, which has one entry an archive. */
  root: binaryOf(CHUNK_ID_SIZE),
  archives: v.array(archive),
  hostname: v.string(),
  tags: v.array(v.string()),
  files: count,
  directories: count,
  bytes: count,
  bytesRead: count,
  bytesUploaded: count,
  /** How many entries could not be read, or changed while they were. */
  problems: count,
  /** For carry-forward, as frame sets: the frames that this series wrote, and those of them to leave. */
  written: v.optional(binary),
  sparse: v.optional(binary),
});

/** The sealed part of a manifest. */
export type Summary = v.InferOutput<typeof summary>;
export type Archive = v.InferOutput<typeof archive>;

export function decodeSummary(bytes: Buffer, what: string): Summary {
  return decodeRecord(summary, bytes, what);
}
