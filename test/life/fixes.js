// Guards that a life must miss when they are taken out, which shows that the life test can fail. Each is an edit that
// `run.js --without NAME` makes to the build.
export const FIXES = {
  // Restoring a home puts back older keys and jobs.
  'spared-keys': {
    'agent/operations/restore/guard.ts': [
      'const known = this.inodes.get(inodeOf(stat));',
      'const known = undefined; return known;',
    ],
  },
  // --delete removes what a newer .larderignore excludes.
  'later-excludes': {
    'agent/operations/restore/later-rules.ts': ['if (!IGNORE_FILES.some(', 'if (true || !IGNORE_FILES.some('],
  },
  // A snapshot that no maintenance has counted can vanish unnoticed.
  receipts: {
    'shared/catalog/commit.ts': ['store.put(receiptKeyOf(manifest.key), marker, { ifAbsent: true }),', ''],
  },
  // Two users' jobs of one name push out each other's snapshots.
  owners: {
    'agent/operations/backup/owner.ts': [
      '.update(parts.join(',
      ".update((['holds', 'installation', 'sources'].includes(parts[0]) ? [] : parts).join(",
    ],
  },
  // --ref latest trusts another machine's files.
  'own-ref': {
    'agent/operations/backup/earlier.ts': [
      'return (same ?? ours.at(-1))?.listed;',
      'return this.group.at(-1);',
    ],
  },
  // A snapshot that a wrong clock dated ahead displaces those made after it.
  clocks: {
    'agent/operations/backup/series.ts': ['...(!labels.isTimeGiven && {', '...(false && {'],
  },
  // A folder that is no longer mounted is saved as a success.
  mounts: {
    'agent/operations/backup/earlier.ts': [
      'const matters = (point: BytePath): boolean =>',
      'const matters = () => false, unused = (point) =>',
    ],
  },
};
