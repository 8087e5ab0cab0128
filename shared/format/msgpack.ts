import { Packr } from 'msgpackr/pack';
import { Unpackr } from 'msgpackr/unpack';
import { asBuffer } from './bytes.js';
import { damaged } from './envelope.js';

const PLAIN = { useRecords: false, structuredClone: false, int64AsType: 'number' } as const;
const packer = new Packr({ ...PLAIN, variableMapSize: true });
const unpackers = {
  objects: new Unpackr({ ...PLAIN, mapsAsObjects: true }),
  maps: new Unpackr({ ...PLAIN, mapsAsObjects: false }),
};

/** The library writes numbers past 32 bits as floats; the format wants integers. */
export function exactInteger(value: number): number | bigint {
  return value > 0xffffffff || value < -0x80000000 ? BigInt(value) : value;
}

export function pack(value: unknown): Buffer {
  return asBuffer(packer.pack(value));
}

/** Binary values in the result are views of `bytes`. */
export function unpack(bytes: Buffer, mapsAs: keyof typeof unpackers, what: string): unknown {
  try {
    return unpackers[mapsAs].unpack(bytes);
  } catch {
    throw damaged(what, 'it is not valid MessagePack');
  }
}
