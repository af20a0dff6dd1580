//! How rows lie in Redis, version 1.
//!
//! A row is a string under `sosedge:1:row:` and a keyed digest. It holds the stamp in 20 digits and then the
//! sealed row, so Redis sees no key, address or identity. The stream `sosedge:1:changes` names the rows that
//! have changed.

use std::io;
use std::time::Duration;

use hmac::{Hmac, KeyInit, Mac};
use redis::{Client, Connection, RedisResult, Script, cmd};
use sha2::Sha256;

use super::{Kind, Row};
use crate::seal::Seal;
use crate::time::unix_now;

const ROWS: &str = "sosedge:1:row:";
const CHANGES: &str = "sosedge:1:changes";
const STAMP_LEN: usize = 20;
/// For each command. Redis serves nobody else meanwhile.
pub const MOST_AT_ONCE: usize = 128;
const TIMEOUT: Duration = Duration::from_secs(1);

/// Keeps the later row, for as long as either was to be kept.
const WRITE: &str = "
    local changed = {}
    for i = 2, #KEYS do
        local value, seconds = ARGV[2 * i - 2], tonumber(ARGV[2 * i - 1])
        if redis.call('GETRANGE', KEYS[i], 0, 19) < string.sub(value, 1, 20) then
            redis.call('SET', KEYS[i], value, 'EX', math.max(seconds, redis.call('TTL', KEYS[i])))
            changed[#changed + 1] = KEYS[i]
        end
    end
    if #changed > 0 then
        redis.call('XADD', KEYS[1], 'MAXLEN', '~', 4096, '*', ARGV[1], table.concat(changed, ' '))
    end";

/// Of the stream: each has its id, its writer and the names.
type Entries = Vec<Vec<(String, (String, String))>>;

pub struct Redis {
    client: Client,
    script: Script,
    seal: Seal,
    namer: Hmac<Sha256>,
    /// Tells this run's changes from the others'.
    writer: String,
}

/// A connection, and how far it has read the stream.
pub struct Session {
    connection: Connection,
    /// None while the stream is empty.
    position: Option<String>,
}

impl Redis {
    pub fn new(url: &str, key: [u8; 32]) -> io::Result<Self> {
        let namer = Hmac::<Sha256>::new_from_slice(&key).map_err(io::Error::other)?;
        Ok(Self {
            client: Client::open(url).map_err(io::Error::other)?,
            script: Script::new(WRITE),
            seal: Seal::new(&namer.clone().finalize().into_bytes().into())?,
            namer,
            writer: format!("{:x}", getrandom::u64().map_err(io::Error::other)?),
        })
    }

    /// Without the password.
    pub fn address(&self) -> String {
        self.client.get_connection_info().addr().to_string()
    }

    pub fn connect(&self) -> RedisResult<Session> {
        let mut connection = self.client.get_connection_with_timeout(TIMEOUT)?;
        connection.set_read_timeout(Some(TIMEOUT))?;
        connection.set_write_timeout(Some(TIMEOUT))?;
        let last: Entries =
            cmd("XREVRANGE").arg(&[CHANGES, "+", "-", "COUNT", "1"]).query(&mut connection)?;
        Ok(Session { connection, position: last.into_iter().flatten().next().map(|(id, _)| id) })
    }

    pub fn write(&mut self, session: &mut Session, rows: &[Row]) -> RedisResult<()> {
        for rows in rows.chunks(MOST_AT_ONCE) {
            let values: Vec<_> = rows.iter().map(|row| self.encode(row)).collect();
            let mut call = self.script.key(CHANGES);
            call.arg(&self.writer);
            for (row, value) in rows.iter().zip(values) {
                let seconds = row.kept.saturating_sub(unix_now()).clamp(1, i32::MAX as u64);
                call.key(self.name(row)).arg(value).arg(seconds);
            }
            call.invoke::<()>(&mut session.connection)?;
        }
        Ok(())
    }

    /// The rows that others have changed, and whether more may have. None if the stream no longer has our place
    /// in it: Redis has been emptied, or we were too slow.
    pub fn changes(&self, session: &mut Session) -> RedisResult<Option<(Vec<String>, bool)>> {
        const PAGE: usize = 32;
        let range = cmd("XRANGE")
            .arg(CHANGES)
            .arg(session.position.as_deref().unwrap_or("-"))
            .arg("+")
            .arg("COUNT")
            .arg(PAGE)
            .clone();
        let entries: Entries = range.query(&mut session.connection)?;
        let (is_full, mut entries) = (entries.len() == PAGE, entries.into_iter().flatten());
        if session.position.is_some() && entries.next().map(|(id, _)| id) != session.position {
            return Ok(None);
        }
        let mut names = Vec::new();
        for (id, (writer, changed)) in entries {
            names.extend(changed.split_whitespace().filter(|_| writer != self.writer).map(String::from));
            session.position = Some(id);
        }
        Ok(Some((names, is_full)))
    }

    /// The next cursor, which is 0 at the end, and the names of some rows.
    pub fn scan(&self, session: &mut Session, cursor: u64) -> RedisResult<(u64, Vec<String>)> {
        let mut scan = cmd("SCAN");
        scan.arg(cursor).arg("MATCH").arg(format!("{ROWS}*")).arg("COUNT").arg(4 * MOST_AT_ONCE);
        scan.query(&mut session.connection)
    }

    /// Those rows that still exist and are of one of the `kinds`, and how many our key does not open.
    pub fn read(
        &self,
        session: &mut Session,
        names: &[String],
        kinds: &[Kind],
    ) -> RedisResult<(Vec<Row>, u64)> {
        let values: Vec<Option<Vec<u8>>> = cmd("MGET").arg(names).query(&mut session.connection)?;
        let (mut rows, mut foreign) = (Vec::new(), 0);
        for mut value in values.into_iter().flatten() {
            match value.get_mut(STAMP_LEN..).and_then(|sealed| self.seal.open(sealed)) {
                Some(text) => rows.extend(decode(text, kinds)),
                None => foreign += 1,
            }
        }
        Ok((rows, foreign))
    }

    fn name(&self, row: &Row) -> String {
        let digest = self.namer.clone().chain_update(row.kind).chain_update([0]).chain_update(&row.key);
        let digest = digest.finalize().into_bytes();
        format!("{ROWS}{:032x}", u128::from_be_bytes(std::array::from_fn(|at| digest[at])))
    }

    /// Stamp, expiry, until when it is kept, the lengths of kind and key, and then kind, key and value.
    fn encode(&mut self, Row { kind, key, value, expires, kept, stamp }: &Row) -> Vec<u8> {
        let lengths = [kind.len() as u8, key.len() as u8];
        let mut text = [
            &stamp.to_be_bytes(),
            &expires.to_be_bytes(),
            &kept.to_be_bytes(),
            &lengths[..],
            kind.as_bytes(),
            key,
            value,
        ]
        .concat();
        self.seal.close(&mut text);
        [format!("{stamp:0STAMP_LEN$}").as_bytes(), &text].concat()
    }
}

fn decode(text: &[u8], kinds: &[Kind]) -> Option<Row> {
    let (&stamp, text) = text.split_first_chunk()?;
    let (&expires, text) = text.split_first_chunk()?;
    let (&kept, text) = text.split_first_chunk()?;
    let (&[kind_len, key_len], text) = text.split_first_chunk()?;
    let (kind, text) = text.split_at_checked(kind_len.into())?;
    let (key, value) = text.split_at_checked(key_len.into())?;
    Some(Row {
        kind: kinds.iter().find(|known| known.as_bytes() == kind)?,
        key: key.into(),
        value: value.into(),
        expires: u64::from_be_bytes(expires),
        kept: u64::from_be_bytes(kept),
        stamp: u64::from_be_bytes(stamp),
    })
}
