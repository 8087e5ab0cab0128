// Raw 32-byte X25519 and Ed25519 keys over node:crypto, which wants them wrapped.
import { createPrivateKey, createPublicKey, diffieHellman, type KeyObject, sign } from 'node:crypto';
import { asBuffer } from '../format/bytes.js';

type Curve = 'X25519' | 'Ed25519';

const PKCS8_PREFIX: Record<Curve, string> = {
  X25519: '302e020100300506032b656e04220420',
  Ed25519: '302e020100300506032b657004220420',
};

function privateKey(curve: Curve, secret: Uint8Array): KeyObject {
  const key = Buffer.concat([Buffer.from(PKCS8_PREFIX[curve], 'hex'), secret]);
  return createPrivateKey({ key, format: 'der', type: 'pkcs8' });
}

export function publicKeyOf(curve: Curve, secret: Uint8Array): Buffer {
  return createPublicKey(privateKey(curve, secret)).export({ format: 'der', type: 'spki' }).subarray(-32);
}

export function agree(secret: Uint8Array, theirs: Uint8Array): Buffer {
  const x = asBuffer(theirs).toString('base64url');
  return diffieHellman({
    privateKey: privateKey('X25519', secret),
    publicKey: createPublicKey({ format: 'jwk', key: { kty: 'OKP', crv: 'X25519', x } }),
  });
}

export function signWith(secret: Uint8Array, message: Uint8Array): Buffer {
  return sign(null, message, privateKey('Ed25519', secret));
}
