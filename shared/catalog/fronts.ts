import { DamageError, type LarderError, NotFoundError, UnsupportedError } from '../errors.js';
import {
  type BundleFront,
  bundleKey,
  type BundleName,
  decodeFront,
  decodeTable,
  describeBundle,
} from '../format/bundle.js';
import { envelopeLength } from '../format/envelope.js';
import { mapParallel } from '../parallel.js';
import type { Store } from '../store/store.js';
import type { ListedBundle } from './bundles.js';

/** Enough for the front of a bundle of ordinary chunks. One of small files takes a second request. */
const FIRST_READ = 64 * 1024;

export interface FrontVisitor {
  found(front: BundleFront): void;
  /** The bundle is damaged, needs a newer larder, or has gone since it was listed. */
  failed(bundle: ListedBundle, error: LarderError): void;
}

/** Whether an error is about one object, so that work on the others can go on. */
export function isObjectFault(error: unknown): error is LarderError {
  return error instanceof DamageError || error instanceof UnsupportedError || error instanceof NotFoundError;
}

/** Reads a front from the bundle itself. */
export async function readFront(store: Store, name: BundleName): Promise<BundleFront> {
  const key = bundleKey(name);
  let bytes = await store.get(key, { offset: 0, length: FIRST_READ });
  const extendTo = async (length: number): Promise<void> => {
    if (bytes.length >= length) return;
    bytes = Buffer.concat([
      bytes,
      await store.get(key, { offset: bytes.length, length: length - bytes.length }),
    ]);
  };
  await extendTo(envelopeLength(bytes, describeBundle(name)));
  await extendTo(decodeTable(name, bytes).frontLength);
  return decodeFront(name, bytes);
}

/** Reads each front from its bundle, never from `index/`. */
export async function readFrontsDirectly(
  store: Store,
  bundles: readonly ListedBundle[],
  visitor: FrontVisitor,
): Promise<void> {
  await mapParallel(bundles, 16, async (bundle) => {
    let front: BundleFront;
    try {
      front = await readFront(store, bundle);
    } catch (error) {
      if (!isObjectFault(error)) throw error;
      return visitor.failed(bundle, error);
    }
    visitor.found(front);
  });
}

/** Visits the front of each bundle once, in no set order, by the cheapest means. */
export async function readFronts(
  store: Store,
  bundles: readonly ListedBundle[],
  visitor: FrontVisitor,
): Promise<void> {
  await readFrontsDirectly(store, bundles, visitor);
}
