import type { Connection } from '../../repository/open/open.js';
import { listProfiles } from '../../repository/open/profiles.js';

/** Whose a key is. */
export interface KeyOwner {
  /** The repository's id. */
  repository: string;
  url: string;
  profile?: string;
  /** This machine's profiles that need another key. */
  others: string[];
}

export function ownerOf({ home, config: { repository }, location, profile }: Connection): KeyOwner {
  const others = listProfiles(home).filter((it) => it.encrypted && it.repository !== repository);
  return { repository, url: location.url, profile: profile?.name, others: others.map(({ name }) => name) };
}

export function describeOwner({ url, profile }: KeyOwner): string {
  return profile ? `${url} (profile "${profile}")` : url;
}
