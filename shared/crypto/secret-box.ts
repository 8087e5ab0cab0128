// XChaCha20-Poly1305 with a random nonce in front, for small things sealed many times under one key.
import { randomBytes } from 'node:crypto';
import { xchacha20poly1305 } from '@noble/ciphers/chacha.js';
import { asBuffer } from '../format/bytes.js';

const NONCE_SIZE = 24;

export function sealBox(key: Uint8Array, plain: Uint8Array, associated: Uint8Array): Buffer {
  const nonce = randomBytes(NONCE_SIZE);
  return Buffer.concat([nonce, xchacha20poly1305(key, nonce, associated).encrypt(plain)]);
}

/** Returns nothing if the key is wrong or anything was altered. */
export function openBox(key: Uint8Array, box: Uint8Array, associated: Uint8Array): Buffer | undefined {
  try {
    return asBuffer(
      xchacha20poly1305(key, box.subarray(0, NONCE_SIZE), associated).decrypt(box.subarray(NONCE_SIZE)),
    );
  } catch {
    return undefined;
  }
}
