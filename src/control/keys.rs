//! The key file in `state_dir`. With it, calls outlive a restart.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::pipeline::{Key, Keys};

const NAME: &str = "token-key.json";
const VERSION: u32 = 1;
const LONGEST: u64 = 16 << 10;

#[derive(Serialize, Deserialize)]
struct KeyFile {
    version: u32,
    /// For branches, tags and table places.
    names: String,
    /// New tokens use the first; all are accepted.
    tokens: Vec<TokenKey>,
}

#[derive(Serialize, Deserialize)]
struct TokenKey {
    id: u8,
    key: String,
}

/// Reads the keys, or makes them and the directory at the first start.
pub fn load_keys(state_dir: &Path) -> io::Result<Keys> {
    let path = state_dir.join(NAME);
    let loaded = match read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            create(state_dir, &path).and_then(|()| read(&path))
        }
        other => other,
    };
    loaded.map_err(|error| {
        let remedy = match error.kind() {
            ErrorKind::InvalidData => {
                "restore it, or remove it to have a new key made (calls under way lose their priority)"
            }
            _ => "set `state_dir` to a directory that this user may write",
        };
        io::Error::new(error.kind(), format!("{}: {error}; {remedy}", path.display()))
    })
}

fn read(path: &Path) -> io::Result<Keys> {
    let invalid = |what: String| io::Error::new(ErrorKind::InvalidData, what);
    let mut bytes = Vec::new();
    File::open(path)?.take(LONGEST).read_to_end(&mut bytes)?;
    let file: KeyFile = serde_json::from_str(&crate::text::decode(&bytes).content)
        .map_err(|error| invalid(error.to_string()))?;
    if file.version != VERSION {
        return Err(invalid(format!(
            "it has version {}, and this build reads version {VERSION}",
            file.version
        )));
    }
    let key = |text: &str| -> io::Result<Key> {
        let number = u128::from_str_radix(text, 16).ok().filter(|_| text.len() == 32);
        number.map(u128::to_be_bytes).ok_or_else(|| invalid("a key is not 32 hex digits".into()))
    };
    let tokens =
        file.tokens.iter().map(|token| Ok((token.id, key(&token.key)?))).collect::<io::Result<Vec<_>>>()?;
    let (current, earlier) = tokens.split_first().ok_or_else(|| invalid("it has no token key".into()))?;
    Ok(Keys::new(key(&file.names)?, *current, earlier))
}

fn create(state_dir: &Path, path: &Path) -> io::Result<()> {
    let random = || {
        let mut key = Key::default();
        getrandom::fill(&mut key)
            .map(|()| format!("{:032x}", u128::from_be_bytes(key)))
            .map_err(io::Error::other)
    };
    let keys =
        KeyFile { version: VERSION, names: random()?, tokens: vec![TokenKey { id: 0, key: random()? }] };
    DirBuilder::new().recursive(true).mode(0o700).create(state_dir)?;
    let draft = path.with_extension(format!("{}.new", std::process::id()));
    let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    writeln!(file, "{}", serde_json::to_string_pretty(&keys)?)?;
    file.sync_all()?;
    // A link, so that the file is whole or absent, and of two edges that start at once the first one wins.
    let linked = fs::hard_link(&draft, path);
    fs::remove_file(&draft)?;
    match linked {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => File::open(state_dir)?.sync_all(),
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn the_key_is_made_once_and_is_private() {
        let root = tempfile::tempdir().unwrap();
        let digest = |name| load_keys(&root.path().join(name)).unwrap().digest(b"x");
        assert_eq!(digest("a/b"), digest("a/b"));
        assert_ne!(digest("a/b"), digest("c"));
        assert_eq!(
            fs::metadata(root.path().join("c").join(NAME)).unwrap().permissions().mode() & 0o777,
            0o600
        );
    }

    #[test]
    fn version_1_stays_readable_and_a_damaged_file_is_left_alone() {
        let root = tempfile::tempdir().unwrap();
        let text = format!(
            r#"{{"version":1,"names":"{}","tokens":[{{"id":3,"key":"{}"}}]}}"#,
            "01".repeat(16),
            "02".repeat(16)
        );
        fs::write(root.path().join(NAME), &text).unwrap();
        assert_eq!(
            load_keys(root.path()).unwrap().digest(b"x"),
            Keys::new([1; 16], (3, [2; 16]), &[]).digest(b"x")
        );

        fs::write(root.path().join(NAME), &text[..40]).unwrap();
        assert!(load_keys(root.path()).err().unwrap().to_string().contains("restore it"));
        assert_eq!(fs::read_to_string(root.path().join(NAME)).unwrap(), &text[..40]);
    }
}
