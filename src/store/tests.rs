use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Command, Stdio};

use super::backlog::MOST_WAITING;
use super::*;
use crate::time::unix_now;

const KINDS: &[Kind] = &["a/1", "b/1"];
const FAR: u64 = 1 << 40;

#[track_caller]
fn wait_until(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(60));
        thread::sleep(Duration::from_millis(2));
    }
}

/// A store with the table that a role would keep.
struct Node {
    shelf: Shelf,
    store: Store,
    table: BTreeMap<String, String>,
}

impl Node {
    fn start(dir: &Path, redis: Option<(&str, [u8; 32])>) -> Self {
        let (store, [shelf]) = Store::open(dir, redis, [KINDS]).unwrap();
        let mut node = Self { shelf, store, table: BTreeMap::new() };
        wait_until(|| (node.store.is_loaded(), node.rows()).0);
        node
    }

    fn put(&mut self, key: &str, value: &str) {
        self.table.insert(key.into(), value.into());
        self.shelf.put("a/1", key.as_bytes(), &value, FAR);
    }

    fn remove(&mut self, key: &str) {
        self.table.remove(key);
        self.shelf.remove("a/1", key.as_bytes(), FAR);
    }

    /// Like `key=value key=value`.
    fn rows(&mut self) -> String {
        while let Some(row) = self.shelf.take() {
            let key = String::from_utf8(row.key.clone()).unwrap();
            _ = if let Some(value) = row.read() {
                self.table.insert(key, value)
            } else {
                self.table.remove(&key)
            };
        }
        self.table.iter().map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>().join(" ")
    }

    fn failures(&self) -> u64 {
        self.store.core.parts().map(|(_, it)| it.failures.load(Relaxed)).sum()
    }

    /// Unlike a drop, this waits for a slow disk.
    fn stop(self) {
        self.store.core.stop.store(true, Relaxed);
        wait_until(|| self.store.threads.iter().all(JoinHandle::is_finished));
    }
}

#[test]
fn the_last_change_to_each_key_survives_and_the_removed_leave_no_trace() {
    let dir = tempfile::tempdir().unwrap();
    let mut node = Node::start(dir.path(), None);
    [("kept", "old"), ("kept", "new"), ("gone", "a secret")]
        .into_iter()
        .for_each(|(key, it)| node.put(key, it));
    node.shelf.put("a/1", b"expired", &"x", unix_now());
    node.shelf.put("c/1", b"kept", &"of another kind", FAR);
    node.stop();
    let mut node = Node::start(dir.path(), None);
    node.remove("gone");
    node.stop();

    assert_eq!(Node::start(dir.path(), None).rows(), "kept=new");
    let path = dir.path().join("store.sqlite");
    assert_eq!(memchr::memmem::find(&fs::read(&path).unwrap(), b"a secret"), None);
    assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn version_1_is_migrated_whole() {
    let dir = tempfile::tempdir().unwrap();
    let version_1 = "
        CREATE TABLE entries (
            kind TEXT NOT NULL, key BLOB NOT NULL, value BLOB NOT NULL, expires INTEGER NOT NULL,
            PRIMARY KEY (kind, key)
        );
        CREATE INDEX expiry ON entries (expires);
        PRAGMA user_version = 1;
        INSERT INTO entries VALUES ('a/1', x'6b', x'227622', 1 << 40);";
    rusqlite::Connection::open(dir.path().join("store.sqlite")).unwrap().execute_batch(version_1).unwrap();
    let mut node = Node::start(dir.path(), None);
    assert_eq!((node.rows(), node.failures()), ("k=v".into(), 0));
}

#[test]
fn a_damaged_or_newer_file_is_set_aside_unchanged() {
    let spoilers: [fn(&mut Vec<u8>); 4] = [
        |bytes| *bytes = b"not a database, but long enough to have been one".into(),
        |bytes| bytes[4096..].fill(0xff),
        |bytes| bytes.truncate(5000),
        |bytes| bytes[63] = 3, // user_version
    ];
    for spoil in spoilers {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("store.sqlite");
        let mut node = Node::start(dir.path(), None);
        node.put("old", "x");
        node.stop();
        let mut bytes = fs::read(&path).unwrap();
        spoil(&mut bytes);
        fs::write(&path, &bytes).unwrap();

        let mut node = Node::start(dir.path(), None);
        assert_eq!((node.rows(), node.failures()), ("".into(), 1));
        node.put("new", "y");
        node.stop();
        assert_eq!(Node::start(dir.path(), None).rows(), "new=y");
        let others = fs::read_dir(dir.path()).unwrap().map(|it| it.unwrap().path()).filter(|it| *it != path);
        assert_eq!(others.map(|aside| fs::read(aside).unwrap()).collect::<Vec<_>>(), [bytes]);
    }
}

#[test]
fn a_locked_file_stays_and_gets_the_changes_later() {
    let dir = tempfile::tempdir().unwrap();
    let mut node = Node::start(dir.path(), None);
    let other = rusqlite::Connection::open(dir.path().join("store.sqlite")).unwrap();
    other.execute_batch("BEGIN EXCLUSIVE").unwrap();
    node.put("first", "x");
    wait_until(|| node.failures() > 0);
    node.put("second", "y");
    drop(other);
    node.stop();
    assert_eq!(Node::start(dir.path(), None).rows(), "first=x second=y");
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
}

#[test]
fn a_row_that_is_loaded_late_does_not_undo_a_change() {
    let mut memory = Memory::default();
    memory.insert("a/1", b"changed", "1", FAR);
    memory.insert("a/1", b"other", "1", FAR);
    let shelf = memory.shelf();
    shelf.remove("a/1", b"changed", FAR);
    memory.sync();
    assert_eq!(Vec::from_iter(std::iter::from_fn(|| Some(shelf.take()?.key))), [b"other"]);
}

#[test]
fn ten_times_the_backlog_is_refused_and_takes_no_room_from_another_kind() {
    let backlog = Backlog::default();
    let row = |kind, key: usize, len| Row {
        kind,
        key: key.to_be_bytes().into(),
        value: vec![1; len],
        expires: FAR,
        kept: FAR,
        stamp: 1,
    };
    assert_eq!(
        (0..10 * MOST_WAITING).filter(|key| backlog.add(row("a/1", *key, 1)).is_some()).count(),
        MOST_WAITING
    );
    assert_eq!((0..5120).filter(|key| backlog.add(row("b/1", *key, 1 << 16)).is_some()).count(), 512);
    assert!(backlog.add(row("a/1", 0, 2)).is_some() && backlog.take_loss());
}

/// A real server, without persistence.
struct Server(Child);

impl Server {
    fn start(socket: &Path) -> Option<Self> {
        crate::skip::installed("redis-server")?;
        let mut command = Command::new("redis-server");
        command.args(["--port", "0", "--save", "", "--unixsocket"]).arg(socket).stdout(Stdio::null());
        let server = command.spawn().unwrap();
        wait_until(|| std::os::unix::net::UnixStream::connect(socket).is_ok());
        Some(Self(server))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
fn nodes_agree_through_redis_also_after_it_was_away_and_lost_everything() {
    let dir = tempfile::tempdir().unwrap();
    let socket = dir.path().join("redis");
    let url = format!("redis+unix://{}", socket.display());
    let start = |name: &str, key| Node::start(&dir.path().join(name), Some((&url, [key; 32])));
    let Some(server) = Server::start(&socket) else { return };
    let [mut one, mut other] = [start("one", 1), start("other", 1)];
    ["both", "gone", "kept"].into_iter().for_each(|key| one.put(key, "a secret"));
    wait_until(|| other.rows() == one.rows());
    let mut client = ::redis::Client::open(&*url).unwrap();
    let names: Vec<String> = ::redis::cmd("KEYS").arg("*:row:*").query(&mut client).unwrap();
    let values: Vec<Vec<u8>> = ::redis::cmd("MGET").arg(&names).query(&mut client).unwrap();
    assert_eq!((names.len(), memchr::memmem::find(&values.concat(), b"secret")), (3, None));

    drop(server);
    other.put("both", "earlier");
    thread::sleep(Duration::from_millis(1));
    one.put("both", "later");
    other.remove("gone");
    other.put("new", "x");
    other.stop();
    let mut other = start("other", 1);
    assert_eq!(other.rows(), "both=earlier kept=a secret new=x");

    let _server = Server::start(&socket);
    let mut third = start("third", 1);
    wait_until(|| [one.rows(), other.rows(), third.rows()] == ["both=later kept=a secret new=x"; 3]);
    let mut stranger = start("stranger", 2);
    wait_until(|| stranger.failures() >= 4);
    assert_eq!(stranger.rows(), "");

    let limit = |bytes: u8| ::redis::cmd("CONFIG").arg(&["SET", "maxmemory"]).arg(bytes).clone();
    limit(1).exec(&mut client).unwrap();
    let mut late = start("late", 1);
    late.put("refused", "x");
    wait_until(|| late.failures() > 0);
    assert_eq!(late.rows(), one.rows() + " refused=x");
    limit(0).exec(&mut client).unwrap();
    wait_until(|| one.rows() == late.rows());

    ::redis::cmd("FLUSHALL").exec(&mut client).unwrap();
    (0..3000).for_each(|key| one.put(&key.to_string(), "x"));
    let mut fourth = start("fourth", 1);
    wait_until(|| fourth.rows() == one.rows());
}

#[test]
fn a_row_that_was_cut_short_does_not_come_back_from_a_node_that_was_away() {
    let dir = tempfile::tempdir().unwrap();
    let socket = dir.path().join("redis");
    let url = format!("redis+unix://{}", socket.display());
    let start = |name: &str| Node::start(&dir.path().join(name), Some((&url, [1; 32])));
    let Some(_server) = Server::start(&socket) else { return };
    let [mut one, mut away] = [start("one"), start("away")];
    one.put("key", "long");
    wait_until(|| away.rows() == "key=long");
    away.stop();
    let receipt = one.shelf.put("a/1", b"key", &"short", unix_now() + 1).unwrap();
    wait_until(|| one.shelf.has_written(receipt));
    thread::sleep(Duration::from_millis(1100));
    assert_eq!(start("away").rows(), "");
}
