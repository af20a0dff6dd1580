//! The store's file. It is one table, and `user_version` holds its version.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::{Connection, ErrorCode, OptionalExtension, params};

use super::{Kind, Row};

/// Each leads from one version to the next.
const MIGRATIONS: [&str; 2] = [
    "CREATE TABLE entries (
        kind TEXT NOT NULL, key BLOB NOT NULL, value BLOB NOT NULL, expires INTEGER NOT NULL,
        PRIMARY KEY (kind, key)
    );
    CREATE INDEX expiry ON entries (expires)",
    "ALTER TABLE entries ADD COLUMN stamp INTEGER NOT NULL DEFAULT 1;
    ALTER TABLE entries RENAME COLUMN expires TO kept;
    ALTER TABLE entries ADD COLUMN expires INTEGER NOT NULL DEFAULT 0;
    UPDATE entries SET expires = kept",
];
const VERSION: usize = MIGRATIONS.len();
/// 16 GiB. Past it, writes fail as on a full disk.
const MOST_PAGES: u32 = 1 << 22;
/// Each time a batch fills the cache, SQLite waits for the disk.
const CACHE_KIB: i32 = 64 << 10;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("it has version {0}, and this sosedge knows {VERSION}")]
    Version(i64),
    #[error("the disk does not answer")]
    Busy,
    #[error(transparent)]
    Sqlite(#[from] rusqlite::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Error {
    /// Whether the file's content is at fault, and not the disk, a lock or a permission.
    pub fn is_lasting(&self) -> bool {
        use ErrorCode::{DatabaseCorrupt, NotADatabase, Unknown};
        match self {
            Self::Version(_) => true,
            // Unknown is a missing table or column; no code at all, a value of the wrong type.
            Self::Sqlite(error) => {
                matches!(error.sqlite_error_code(), None | Some(DatabaseCorrupt | NotADatabase | Unknown))
            }
            Self::Busy | Self::Io(_) => false,
        }
    }
}

pub struct Database(Connection);

impl Database {
    pub fn open(path: &Path) -> Result<Self> {
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        // SQLite would let everyone read it.
        File::options().append(true).create(true).mode(0o600).open(path)?;
        let connection = Connection::open(path)?;
        connection.busy_timeout(Duration::from_millis(500))?;
        let version: i64 = connection.query_row("PRAGMA user_version", [], |row| row.get(0))?;
        let steps = usize::try_from(version).ok().and_then(|done| MIGRATIONS.get(done..));
        for (step, version) in steps.ok_or(Error::Version(version))?.iter().zip(version + 1..) {
            connection.execute_batch(&format!("BEGIN; {step}; PRAGMA user_version = {version}; COMMIT"))?;
        }
        // What is removed must not linger in free pages.
        connection.pragma_update(None, "secure_delete", true)?;
        connection.pragma_update(None, "cache_size", -CACHE_KIB)?;
        connection.pragma_update(None, "max_page_count", MOST_PAGES)?;
        Ok(Self(connection))
    }

    /// The next rows of a kind that are still kept, by key.
    pub fn page(&self, kind: Kind, after: &[u8], now: u64) -> Result<Vec<Row>> {
        let mut select = self.0.prepare(
            "SELECT key, value, expires, kept, stamp FROM entries
             WHERE kind = ? AND key > ? AND +kept > ? ORDER BY key LIMIT 512",
        )?;
        let rows = select.query_map(params![kind, after, now.cast_signed()], |row| {
            let number = |column| row.get(column).map(i64::unsigned_abs);
            Ok(Row {
                kind,
                key: row.get(0)?,
                value: row.get(1)?,
                expires: number(2)?,
                kept: number(3)?,
                stamp: number(4)?,
            })
        })?;
        Ok(rows.collect::<rusqlite::Result<_>>()?)
    }

    pub fn stamps(&mut self, rows: &[Row]) -> Result<Vec<u64>> {
        let transaction = self.0.transaction()?;
        let mut select = transaction.prepare("SELECT stamp FROM entries WHERE kind = ? AND key = ?")?;
        let stamp = |row: &Row| {
            let stamp = select.query_row(params![row.kind, row.key], |found| found.get(0)).optional()?;
            Ok(stamp.map_or(0, i64::unsigned_abs))
        };
        rows.iter().map(stamp).collect()
    }

    pub fn write(&mut self, rows: &[Row], keeps_removals: bool, now: u64) -> Result<()> {
        let transaction = self.0.transaction()?;
        // First, so that a file at its limit finds room again.
        transaction.execute("DELETE FROM entries WHERE kept <= ?", [now.cast_signed()])?;
        {
            let mut put = transaction.prepare(
                "INSERT INTO entries (kind, key, value, expires, kept, stamp) VALUES (?1, ?2, ?3, ?4, ?5, ?6)
                 ON CONFLICT DO UPDATE SET value = ?3, expires = ?4, kept = max(kept, ?5), stamp = ?6
                 WHERE stamp < ?6",
            )?;
            let mut remove = transaction.prepare("DELETE FROM entries WHERE kind = ? AND key = ?")?;
            for Row { kind, key, value, expires, kept, stamp } in rows {
                let [expires, kept, stamp] = [expires, kept, stamp].map(|number| number.cast_signed());
                match value.is_empty() && !keeps_removals {
                    true => remove.execute(params![kind, key]),
                    false => put.execute(params![kind, key, value, expires, kept, stamp]),
                }?;
            }
        }
        transaction.commit()?;
        // The cache is for one large batch. Linux keeps the pages for the next.
        Ok(self.0.release_memory()?)
    }
}

/// Renames the file and its journals, to a name that no earlier one has.
pub fn set_aside(path: &Path, now: u64) -> io::Result<PathBuf> {
    let with = |path: &Path, ending: &str| {
        let mut name = path.as_os_str().to_owned();
        name.push(ending);
        PathBuf::from(name)
    };
    let mut names = (now..u64::MAX).map(|time| with(path, &format!(".aside-{time}")));
    let aside = names.find(|name| !name.exists()).ok_or(io::ErrorKind::AlreadyExists)?;
    for ending in ["-journal", "-wal", "-shm", ""].into_iter().filter(|ending| with(path, ending).exists()) {
        fs::rename(with(path, ending), with(&aside, ending))?;
    }
    Ok(aside)
}
