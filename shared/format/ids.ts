type Brand<Name extends string> = string & { readonly brand: Name };

/** 32 hex digits, random. */
export type RepositoryId = Brand<'repository'>;
/** 64 hex digits: the checksum of the bundle's table. */
export type BundleId = Brand<'bundle'>;
/** 64 hex digits: the checksum of the manifest. */
export type SnapshotId = Brand<'snapshot'>;
/** 32 hex digits: the start of the hash of the origin's parameters. */
export type OriginId = Brand<'origin'>;

export const CHUNK_ID_SIZE = 16;

/** A frame's identity, which it keeps in whichever bundle it is copied to. */
export interface FrameId {
  origin: OriginId;
  ordinal: number;
}

export function frameName(frame: FrameId): string {
  return `${frame.origin}.${frame.ordinal}`;
}
