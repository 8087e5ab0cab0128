import { createPublicKey, verify } from 'node:crypto';
import { asBuffer, sha256 } from './bytes.js';

export type SignedKind = 'config' | 'revision' | 'confirmed';

/** What the signing key signs. The label keeps a signature for one purpose from serving another. */
export function signedMessage(kind: SignedKind, parts: readonly Uint8Array[]): Buffer {
  return Buffer.concat([Buffer.from(`larder 1 ${kind}`), ...parts.map((part) => sha256(part))]);
}

export function isSignedBy(verifyKey: Uint8Array, message: Buffer, signature: Uint8Array): boolean {
  try {
    const x = asBuffer(verifyKey).toString('base64url');
    return verify(
      null,
      message,
      createPublicKey({ format: 'jwk', key: { kty: 'OKP', crv: 'Ed25519', x } }),
      signature,
    );
  } catch {
    return false;
  }
}
