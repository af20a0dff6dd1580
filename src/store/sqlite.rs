//! The store's file. Version 1 is one table; `user_version` holds the version.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::{Connection, ErrorCode, params};

use super::{Changes, Entry, Kind};

const VERSION: i64 = 1;
const SCHEMA: &str = "
    BEGIN;
    CREATE TABLE entries (
        kind TEXT NOT NULL, key BLOB NOT NULL, value BLOB NOT NULL, expires INTEGER NOT NULL,
        PRIMARY KEY (kind, key)
    );
    CREATE INDEX expiry ON entries (expires);
    PRAGMA user_version = 1;
    COMMIT;";

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("it has version {0}, and this sosedge knows {VERSION}")]
    Version(i64),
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
            Self::Io(_) => false,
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
        match connection.query_row("PRAGMA user_version", [], |row| row.get(0))? {
            0 => connection.execute_batch(SCHEMA)?,
            VERSION => {}
            other => return Err(Error::Version(other)),
        }
        // What is removed must not linger in free pages.
        connection.pragma_update(None, "secure_delete", true)?;
        Ok(Self(connection))
    }

    pub fn load(&mut self, kind: Kind, now: u64) -> Result<Vec<(Vec<u8>, Entry)>> {
        self.write(&Changes::new(), now)?;
        let mut select = self.0.prepare("SELECT key, value, expires FROM entries WHERE kind = ?")?;
        let rows = select.query_map([kind], |row| {
            Ok((row.get(0)?, Entry { value: row.get(1)?, expires: row.get::<_, i64>(2)?.unsigned_abs() }))
        })?;
        Ok(rows.collect::<rusqlite::Result<_>>()?)
    }

    pub fn write(&mut self, changes: &Changes, now: u64) -> Result<()> {
        let transaction = self.0.transaction()?;
        {
            let mut put = transaction.prepare("INSERT OR REPLACE INTO entries VALUES (?, ?, ?, ?)")?;
            let mut remove = transaction.prepare("DELETE FROM entries WHERE kind = ? AND key = ?")?;
            for ((kind, key), entry) in changes {
                match entry {
                    Some(entry) => put.execute(params![kind, key, entry.value, entry.expires.cast_signed()]),
                    None => remove.execute(params![kind, key]),
                }?;
            }
        }
        transaction.execute("DELETE FROM entries WHERE expires <= ?", [now.cast_signed()])?;
        Ok(transaction.commit()?)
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
