import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { drill } from '../../../../agent/operations/restore/drill/drill.js';
import { restore } from '../../../../agent/operations/restore/restore.js';
import { newRepository, writeTree } from '../../../support/larder.js';
import { noise, scratch } from '../../../support/scratch.js';
import { FULL, has } from '../../../support/tools.js';
import { save, tick } from './saved.js';
import { shell } from './system.js';

const WAL = 'pragma journal_mode=wal; pragma wal_autocheckpoint=0;';
const EXCLUSIVE = 'pragma locking_mode=exclusive;';
const TABLE = 'create table t(n integer primary key, v); create index i on t(v);';
const rows = (count) =>
  `with recursive s(n) as (select 1 union all select n + 1 from s where n < ${count}) insert into t(v) select randomblob(200) from s;`;

/** Another program with the database open. `run` resolves once it has run the SQL; `repeat` keeps it writing. */
function program(file) {
  const script = `
import sqlite3, sys, time
db = sqlite3.connect(sys.argv[1], isolation_level=None)
for line in sys.stdin:
    pause, _, sql = line.partition(' ')
    db.executescript(sql); print(flush=True)
    while float(pause): db.executescript(sql); time.sleep(float(pause))`;
  const child = spawn('python3', ['-c', script, file], { stdio: ['pipe', 'pipe', 'inherit'] });
  const kill = async () => void (child.kill('SIGKILL') && (await once(child, 'exit')));
  onTestFinished(kill);
  const send = (pause, sql) => (child.stdin.write(`${pause} ${sql}\n`), once(child.stdout, 'data'));
  return { run: (sql) => send(0, sql), repeat: (sql, pause = 0.001) => send(pause, sql), kill };
}

async function withDatabase(sql, name = 'app.db') {
  const { repository } = await newRepository();
  const tree = writeTree(`${scratch()}/t`, { [`${name} copy/file`]: 'x', [`${name}-old`]: 'y' });
  const app = program(`${tree}/${name}`);
  await app.run(`pragma synchronous=off; ${sql}`);
  await tick();
  /** Restores the newest snapshot, and returns the endings of the database's files and its number of rows. */
  async function restored() {
    const target = scratch();
    await restore(repository, { snapshot: 'latest', target, threads: 0 });
    const folder = fs.existsSync(`${target}/t`) ? `${target}/t` : target;
    const companions = ['-journal', '-shm', '-wal'].filter((it) => fs.existsSync(`${folder}/${name}${it}`));
    const query = `import sqlite3, sys; db = sqlite3.connect(sys.argv[1])
assert db.execute('pragma integrity_check').fetchall() == [('ok',)]
print(db.execute('select count(*) from t').fetchone()[0])`;
    return { companions, rows: Number(execFileSync('python3', ['-c', query, `${folder}/${name}`])) };
  }
  return { repository, tree, file: `${tree}/${name}`, app, restored };
}

const stateOf = (tree) => shell('find . -printf "%p %s %T@ %C@ %u\\n" | sort', tree);

describe.runIf(has('python3'))('a SQLite database', () => {
  it('that is quiet is saved with its companions, also when only its log has changed', async () => {
    const { repository, tree, file, app, restored } = await withDatabase(WAL + TABLE + rows(10));
    await save(repository, tree);
    await app.run(rows(5));
    const before = stateOf(tree);
    const { problems, bytesRead, files } = await save(repository, tree);
    expect({ problems, files }).toEqual({ problems: [], files: 5 });
    expect(bytesRead).toBe(fs.statSync(`${file}-wal`).size + fs.statSync(`${file}-shm`).size);
    expect(await restored()).toEqual({ companions: ['-shm', '-wal'], rows: 15 });
    expect(stateOf(tree)).toBe(before);
  });

  it('keeps its rows when a checkpoint falls between reading it and its log', async () => {
    const { repository, tree, file, restored } = await withDatabase(WAL + TABLE + rows(50));
    const open = fs.openSync;
    const spy = vi.spyOn(fs, 'openSync').mockImplementation((path, ...rest) => {
      const script = `import sqlite3; sqlite3.connect('${file}').execute('pragma wal_checkpoint(truncate)')`;
      if (path === `${file}-wal`) execFileSync('python3', ['-c', script]);
      return open(path, ...rest);
    });
    expect((await save(repository, tree).finally(() => spy.mockRestore())).problems).toEqual([]);
    expect(await restored()).toEqual({ companions: [], rows: 50 });
  });

  it.each([
    ['a write-ahead log', `${WAL} pragma wal_autocheckpoint=50;`],
    ...(FULL
      ? [
          ['a rollback journal', ''],
          ['a write-ahead log and an exclusive lock', `${EXCLUSIVE} ${WAL} pragma wal_autocheckpoint=500;`],
        ]
      : []),
  ])('that is busy, with %s, is saved as one consistent file', async (_, mode) => {
    const { repository, tree, app, restored } = await withDatabase(mode + TABLE + rows(5000), 'a?b#%41 ü.db');
    await app.repeat('update t set v = randomblob(200) where n % 1000 = abs(random()) % 1000;');
    expect((await save(repository, tree)).problems).toEqual([]);
    expect(await restored()).toMatchObject({ rows: 5000 });
    expect(shell('ls -A | grep -v sealed || true', `${repository.cacheDir}/files`)).toBe('');
  });

  it.each([
    ['is the source', (file) => [file, {}]],
    ...(FULL
      ? [
          ['has its log excluded', (_, tree) => [tree, { excludes: ['*-wal'] }]],
          ['has a log that is too large', (_, tree) => [tree, { excludeLargerThan: 50_000 }]],
          [
            'is listed alone',
            (file, tree) => [
              [],
              { filesFrom: [`${writeTree(scratch(), { l: `${file}\n${tree}/app.db-old` })}/l`] },
            ],
          ],
        ]
      : []),
  ])("takes in a crashed program's log if it %s, and is not touched", async (_, choose) => {
    const { repository, tree, file, app, restored } = await withDatabase(WAL + TABLE + rows(500));
    await app.kill();
    const before = stateOf(tree);
    expect((await save(repository, ...choose(file, tree))).problems).toEqual([]);
    expect(await restored()).toEqual({ companions: [], rows: 500 });
    expect(stateOf(tree)).toBe(before);
    expect(await drill(repository, { threads: 0 })).toMatchObject({ status: 'ok', databasesChecked: 1 });
  });

  it.runIf(FULL)('in the middle of a transaction comes back as it was before it', async () => {
    const sql = `${TABLE + rows(500)} pragma cache_size=5; begin; delete from t where n > 9; ${rows(2000)}`;
    const { repository, tree, file, restored } = await withDatabase(sql);
    await save(repository, tree);
    expect(await restored()).toEqual({ companions: ['-journal'], rows: 500 });
    expect(await drill(repository, { threads: 0, sample: 700_000 })).toMatchObject({ status: 'ok' });
    await save(repository, file);
    expect(await restored()).toEqual({ companions: [], rows: 500 });
  });

  it.runIf(FULL)('with no journal on disk is copied only once its transaction has ended', async () => {
    const sql = `pragma journal_mode=memory; ${TABLE + rows(500)} pragma cache_size=5; begin; ${rows(2000)}`;
    const { repository, tree, app, restored } = await withDatabase(sql);
    const copying = vi.spyOn(fs, 'statfsSync');
    onTestFinished(() => copying.mockRestore());
    const saving = save(repository, tree);
    await vi.waitUntil(() => copying.mock.calls.some(([folder]) => folder.endsWith('/files')), 20_000);
    // Python's executescript commits first.
    await app.run('select 1');
    expect((await saving).problems).toEqual([]);
    expect(await restored()).toEqual({ companions: [], rows: 2500 });
  });

  it.runIf(FULL)('that is a later name of a hard link still takes in its own log', async () => {
    const { repository, tree, file, restored } = await withDatabase(WAL + TABLE + rows(10));
    fs.linkSync(file, `${tree}/a-link`);
    await save(repository, tree, { excludes: ['*-wal'] });
    expect(await restored()).toEqual({ companions: [], rows: 10 });
  });

  it.runIf(FULL)('that another snapshot vouches for still gets its new log', async () => {
    const { repository, file, app, restored } = await withDatabase(`${TABLE + rows(10) + WAL}`);
    await save(repository, file);
    await app.run(rows(5));
    await save(repository, file, { ref: 'latest' });
    expect(await restored()).toMatchObject({ rows: 15 });
  });

  it('makes the snapshot partial if it needs a copy and there is no room for one', async () => {
    const { repository, file } = await withDatabase(WAL + TABLE);
    const spy = vi.spyOn(fs, 'statfsSync').mockReturnValue({ ...fs.statfsSync('/'), bavail: 1 });
    expect(await save(repository, file).finally(() => spy.mockRestore())).toMatchObject({
      partial: true,
      files: 1,
      problems: [
        { path: file, kind: 'changed', reason: expect.stringMatching(/free in the cache or in TMPDIR/) },
      ],
    });
  });

  it('that the calling program has open keeps its locks', async () => {
    const { DatabaseSync } = await import('@photostructure/sqlite');
    const { repository } = await newRepository();
    const tree = scratch();
    const own = new DatabaseSync(`${tree}/app.db`);
    onTestFinished(() => own.close());
    own.exec(WAL + TABLE + rows(10));
    const locks = () => shell(`cat /proc/${process.pid}/fdinfo/* 2>/dev/null | grep -c POSIX || true`);
    const before = locks();
    expect(await save(repository, tree)).toMatchObject({ files: 1, problems: [] });
    expect([locks(), Number(before) > 0]).toEqual([before, true]);
  });

  it('that is corrupt is saved as it is, and fails a drill', async () => {
    const { repository, tree, file, app } = await withDatabase(TABLE + rows(500));
    await app.kill();
    fs.writeFileSync(file, fs.readFileSync(file).fill(noise(4096), 40_960, 45_056));
    expect((await save(repository, tree)).problems).toEqual([]);
    expect(await drill(repository, { threads: 0 })).toMatchObject({
      status: 'damaged',
      databasesCorrupt: 1,
      problems: [{ path: 't/app.db', reason: expect.stringMatching(/fails its integrity check/) }],
    });
  });
});
