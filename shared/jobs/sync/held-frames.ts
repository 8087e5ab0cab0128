import type { FrameHeader, FrameKind } from '../../format/frame.js';
import { FrameSet } from '../../format/frame-set.js';
import { frameName, type OriginId } from '../../format/ids.js';

/** The kind, and enough of the digest that nobody can forge a frame to match it. */
const PRINT_SIZE = 16;

/** Readers look for a frame only among bundles of its kind, so a copy of the wrong kind is no copy. */
function printOf(kind: FrameKind, { digest }: FrameHeader): Buffer {
  const print = Buffer.from(digest.subarray(0, PRINT_SIZE));
  print[0] = Number(kind === 'meta');
  return print;
}

/**
 * The frames a replica has, by identity and digest, in about 16 bytes each. A hostile agent can give another's
 * identity to a frame of its own, so a replica that has one version of a frame may still lack the real one.
 */
export class HeldFrames {
  /** Those held in any version. */
  readonly identities = new FrameSet();
  private readonly prints = new Map<OriginId, Uint8Array>();
  private readonly rivals = new Set<string>();

  has(kind: FrameKind, frame: FrameHeader): boolean {
    if (!this.identities.has(frame)) return false;
    const print = printOf(kind, frame);
    const at = frame.ordinal * PRINT_SIZE;
    if (print.compare(this.prints.get(frame.origin)!, at, at + PRINT_SIZE) === 0) return true;
    return this.rivals.has(`${frameName(frame)} ${print.toString('hex')}`);
  }

  add(kind: FrameKind, frame: FrameHeader): void {
    if (this.has(kind, frame)) return;
    const print = printOf(kind, frame);
    if (this.identities.has(frame))
      return void this.rivals.add(`${frameName(frame)} ${print.toString('hex')}`);
    this.identities.add(frame);
    const at = frame.ordinal * PRINT_SIZE;
    let prints = this.prints.get(frame.origin) ?? new Uint8Array();
    if (prints.length < at + PRINT_SIZE) {
      const grown = new Uint8Array(Math.max(at + PRINT_SIZE, prints.length * 2));
      grown.set(prints);
      this.prints.set(frame.origin, (prints = grown));
    }
    prints.set(print, at);
  }
}
