// Records are MessagePack maps with string keys: the bodies of all objects but bundles.
import * as v from 'valibot';
import { asBuffer } from './bytes.js';
import { damaged } from './envelope.js';
import { exactInteger, pack, unpack } from './msgpack.js';

export const count = v.pipe(v.number(), v.safeInteger(), v.minValue(0));
export const binary = v.pipe(
  v.custom<Uint8Array>((value) => value instanceof Uint8Array),
  v.transform(asBuffer),
);
/** Milliseconds from 1970 to the end of 9999. */
export const instant = v.pipe(count, v.maxValue(253_402_300_799_999));

export function binaryOf(length: number): v.GenericSchema<Uint8Array, Buffer> {
  return v.pipe(
    binary,
    v.check((bytes) => bytes.length === length),
  );
}

export function hexId<Id extends string>(digits: number): v.GenericSchema<Id> {
  return v.custom<Id>(
    (value) => typeof value === 'string' && value.length === digits && /^[0-9a-f]*$/.test(value),
  );
}

function canonical(value: unknown): unknown {
  if (typeof value === 'number') return Number.isSafeInteger(value) ? exactInteger(value) : value;
  if (Array.isArray(value)) return value.map(canonical);
  if (typeof value !== 'object' || value === null || value instanceof Uint8Array) return value;
  const present = Object.entries(value).filter(([, field]) => field !== undefined);
  return Object.fromEntries(present.map(([name, field]) => [name, canonical(field)]));
}

export function encodeRecord(value: object): Buffer {
  return pack(canonical(value));
}

export function decodeRecord<T>(schema: v.GenericSchema<unknown, T>, bytes: Buffer, what: string): T {
  const result = v.safeParse(schema, unpack(bytes, 'objects', what), { abortEarly: true });
  if (result.success) return result.output;
  throw damaged(what, `its field "${v.getDotPath(result.issues[0]) ?? '(all)'}" is not valid`);
}
