use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::*;

fn entry(value: &str) -> Entry {
    Entry { value: value.into(), expires: 1 << 40 }
}

#[test]
fn the_last_change_to_each_key_survives_and_the_removed_leave_no_trace() {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::open(dir.path()).unwrap();
    store.put("a/1", b"kept", entry("old"));
    store.put("a/1", b"kept", entry("new"));
    store.put("a/1", b"gone", entry("a secret"));
    store.put("a/1", b"expired", Entry { expires: now(), ..entry("x") });
    store.put("b/1", b"kept", entry("other"));
    drop(store);
    Store::open(dir.path()).unwrap().remove("a/1", b"gone");

    assert_eq!(Store::open(dir.path()).unwrap().load("a/1"), [(b"kept".into(), entry("new"))]);
    let path = dir.path().join("store.sqlite");
    assert_eq!(memchr::memmem::find(&fs::read(&path).unwrap(), b"a secret"), None);
    assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn a_damaged_or_newer_file_is_set_aside_unchanged() {
    let spoilers: [fn(&mut Vec<u8>); 4] = [
        |bytes| *bytes = b"not a database, but long enough to have been one".into(),
        |bytes| bytes[4096..].fill(0xff),
        |bytes| bytes.truncate(5000),
        |bytes| bytes[63] = 2, // user_version
    ];
    for spoil in spoilers {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("store.sqlite");
        Store::open(dir.path()).unwrap().put("a/1", b"old", entry("x"));
        let mut bytes = fs::read(&path).unwrap();
        spoil(&mut bytes);
        fs::write(&path, &bytes).unwrap();

        let store = Store::open(dir.path()).unwrap();
        assert_eq!(store.load("a/1"), []);
        store.put("a/1", b"new", entry("y"));
        drop(store);
        assert_eq!(Store::open(dir.path()).unwrap().load("a/1"), [(b"new".into(), entry("y"))]);
        let others = fs::read_dir(dir.path()).unwrap().map(|it| it.unwrap().path()).filter(|it| *it != path);
        assert_eq!(others.map(|aside| fs::read(aside).unwrap()).collect::<Vec<_>>(), [bytes]);
    }
}

#[test]
fn a_locked_file_stays_and_gets_the_changes_later() {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::open(dir.path()).unwrap();
    store.load("a/1");
    let other = rusqlite::Connection::open(dir.path().join("store.sqlite")).unwrap();
    other.execute_batch("BEGIN EXCLUSIVE").unwrap();
    store.put("a/1", b"key", entry("x"));
    assert!((0..3000).any(|_| {
        thread::sleep(Duration::from_millis(10));
        store.shared.failures.load(Relaxed) > 0
    }));
    drop((other, store));
    assert_eq!(Store::open(dir.path()).unwrap().load("a/1").len(), 1);
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
}
