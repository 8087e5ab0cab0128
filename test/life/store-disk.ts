// Takes the place of node:fs/promises, through which a directory store does all its work. Each call finishes at once,
// so a life runs the same way every time, and a command can meet a full disk or be killed at a chosen write.
import fs from 'node:fs';

export const storeDisk = {
  /** The time that a new object gets. */
  now: () => Date.now(),
  /** How many more changes succeed before `onLimit` decides. */
  changesLeft: Infinity,
  onLimit: 'kill' as 'kill' | 'full',
  isKilled: false,
  onKill() {},
};

const never = () => new Promise(() => {});

function call(work, { changes = false, needsRoom = false } = {}) {
  return async (...args) => {
    if (changes && storeDisk.changesLeft-- <= 0 && storeDisk.onLimit === 'kill') {
      storeDisk.isKilled = true;
      storeDisk.onKill();
    }
    if (storeDisk.isKilled) return never();
    if (needsRoom && storeDisk.changesLeft <= 0 && storeDisk.onLimit === 'full')
      throw Object.assign(new Error('no space left on device'), { code: 'ENOSPC' });
    return work(...args);
  };
}

const stamped = (publish) => (from, to) => {
  fs.utimesSync(from, storeDisk.now() / 1000, storeDisk.now() / 1000);
  publish(from, to);
};

function open(file, flags, mode) {
  const fd = fs.openSync(file, flags, mode);
  return {
    stat: call(() => fs.fstatSync(fd)),
    read: call((...args) => ({ bytesRead: fs.readSync(fd, ...args) })),
    write: call((...args) => ({ bytesWritten: fs.writeSync(fd, ...args) }), { needsRoom: true }),
    sync: call(() => {}),
    close: call(() => fs.closeSync(fd)),
  };
}

export default {
  ...fs.promises,
  open: call(open),
  stat: call(fs.statSync),
  readdir: call(fs.readdirSync),
  readFile: call((...args) => fs.readFileSync(...args)),
  realpath: call(fs.realpathSync),
  statfs: call(fs.statfsSync),
  mkdir: call(fs.mkdirSync),
  rename: call(stamped(fs.renameSync), { changes: true }),
  link: call(stamped(fs.linkSync), { changes: true }),
  unlink: call(fs.unlinkSync, { changes: true }),
};

export const { readdir, readFile, stat } = fs.promises;
