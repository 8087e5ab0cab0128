// Tells apart two machines that have one hostname.
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { codeOf } from '../../shared/errors.js';
import { prepareFolder, writeDurably } from './fs/pending-file.js';

/**
 * Empty if there is none, as in most containers, which therefore all count as one machine. macOS and Windows give
 * theirs only through a slow program, so there it is a random one, kept in `folder`.
 */
export function machineId(folder: string | undefined): string {
  const isOwn = process.platform !== 'linux' && folder !== undefined;
  const file = isOwn ? path.join(folder, 'machine-id') : '/etc/machine-id';
  try {
    if (isOwn && !fs.existsSync(file)) {
      prepareFolder(folder);
      writeDurably(file, randomBytes(16).toString('hex'), { replace: true });
    }
    return fs.readFileSync(file, 'latin1').trim();
  } catch (error) {
    if (codeOf(error)) return '';
    throw error;
  }
}
