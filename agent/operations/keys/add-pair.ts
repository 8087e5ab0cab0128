import type { Connection, OpenOptions } from '../../repository/open/open.js';
import { Passphrases } from '../../repository/open/passphrase.js';
import { addPair, type NewPair } from './change.js';
import { readSecretOf } from './generate.js';
import { openHolder } from './holder.js';
import { parsePrivateKey } from './pem.js';
import type { SaveKey } from './safekeeping.js';

/** Seals new data to the key pair in a PEM file. */
export async function addPairFromPem(
  connection: Connection,
  opening: OpenOptions,
  { text, name }: { text: string; name: string },
  saveKey?: SaveKey,
): Promise<NewPair> {
  const passphrases = new Passphrases(opening);
  const secret = readSecretOf(await parsePrivateKey(text, name, passphrases), name);
  return addPair(await openHolder(connection, opening, passphrases), secret, saveKey);
}
