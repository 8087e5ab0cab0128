// What the main thread asks of a restore's workers, and what it gets back.
import type { RepositoryKey } from '../../shared/crypto/key.js';
import type { IndexedFrame } from '../chunk-index/chunk-index.js';
import type { BytePath } from '../fs/byte-path.js';
import type { SentError } from '../threads/protocol.js';
import type { Attributes, Unset } from './attributes.js';

export interface WorkerSetup {
  key: RepositoryKey;
}

/** A file is written under a temporary name, and takes its own only when it is whole. */
export interface FileTarget {
  path: BytePath;
  temporary: BytePath;
  size: number;
  attributes: Attributes;
  /** The content of a tiny file, one character a byte. */
  inline?: string;
  /** Whether part of it is a hole. */
  sparse?: boolean;
}

/** A piece is one chunk going to one place in one file. These are its numbers, after its id. */
export const PIECE = { file: 0, position: 1, offset: 2, size: 3, fields: 4 } as const;

export interface Task {
  /** The bytes of one ranged read, which starts at `offset` in its bundle. */
  sealed: Uint8Array;
  offset: number;
  /** In order. Each has the next `pieces` pieces. */
  frames: { frame: IndexedFrame; pieces: number }[];
  pieces: Float64Array;
  ids: Uint8Array;
  /** With `whole`, every piece of the file is in this task: the worker creates it and finishes it. */
  files: (FileTarget & { whole: boolean })[];
}

export interface TaskResult {
  /** Pieces that could not be read from these bytes. Their files are left unfinished. */
  missed: number[];
  /** Files that could not be written, by position in the task. */
  failed: Map<number, SentError>;
  unset: Unset;
}
