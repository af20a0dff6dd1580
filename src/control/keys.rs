//! The key file in `state_dir`. With it, calls outlive a restart.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, lchown};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::pipeline::{Key, Keys};

const NAME: &str = "token-key.json";
const VERSION: u32 = 1;
const LONGEST: u64 = 16 << 10;
const CHOWN: &str = "give it to the user who runs the edge, with `chown`";

#[derive(Serialize, Deserialize)]
struct KeyFile {
    version: u32,
    /// For branches, tags and table places.
    names: String,
    /// New tokens use the first, and all are accepted. The one whose id follows the first's is the next.
    tokens: Vec<TokenKey>,
}

#[derive(Serialize, Deserialize)]
struct TokenKey {
    id: u8,
    key: String,
}

/// What [`rotate_keys`] has done.
#[derive(Debug, PartialEq, Eq)]
pub enum Rotation {
    Made,
    /// There was no next key yet, so no other node could have accepted one.
    Staged,
    Using(u8),
}

/// Reads the keys, or makes them and the directory at the first start. A node of several makes none: with keys of
/// its own it would be announced, and drop the responses to the other nodes' requests.
pub fn load_keys(state_dir: &Path, is_shared: bool) -> io::Result<Keys> {
    let path = state_dir.join(NAME);
    let file = match KeyFile::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound && !is_shared => {
            create(&path).and_then(|()| KeyFile::read(&path))
        }
        other => other,
    };
    file.and_then(|file| file.keys()).map_err(|error| with_remedy(&path, &error, is_shared))
}

/// What would stop a start. That may run as another user, who is taken to be the directory's owner.
pub fn fault_in_keys(state_dir: &Path, is_shared: bool) -> Option<String> {
    let path = state_dir.join(NAME);
    if let (Ok(folder), Ok(file)) = (fs::metadata(state_dir), fs::metadata(&path))
        && folder.uid() != 0
        && folder.uid() != file.uid()
    {
        return Some(format!("{} has another owner than its directory; {CHOWN}", path.display()));
    }
    let error = KeyFile::read(&path).and_then(|file| file.keys()).err()?;
    let stops = error.kind() == ErrorKind::InvalidData || is_shared && error.kind() == ErrorKind::NotFound;
    stops.then(|| with_remedy(&path, &error, is_shared).to_string())
}

/// Has a running edge take up a rotation.
pub fn reload_keys(state_dir: &Path, keys: &Keys) -> io::Result<()> {
    let path = state_dir.join(NAME);
    let other = || io::Error::other("it is not a rotation of the keys in use, so it needs a restart");
    let new = KeyFile::read(&path).and_then(|file| file.keys());
    let rotated = new.and_then(|new| keys.rotate_to(&new).then_some(()).ok_or_else(other));
    rotated.map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", path.display())))
}

/// Starts to use the next key, which every node accepts already, and makes the one after it. So nodes can take
/// the file up in any order. `keep` earlier keys stay accepted.
pub fn rotate_keys(state_dir: &Path, is_shared: bool, keep: usize) -> io::Result<(PathBuf, Rotation)> {
    let path = state_dir.join(NAME);
    let rotate = || {
        let mut file = match KeyFile::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return create(&path).map(|()| Rotation::Made);
            }
            other => other?,
        };
        let after = |id: u8| (id + 1) % Keys::IDS as u8;
        let mut current = file.keys()?.current();
        let mut rotation = Rotation::Staged;
        if let Some(next) = file.tokens.iter().position(|token| token.id == after(current)) {
            file.tokens[..=next].rotate_right(1);
            current = after(current);
            rotation = Rotation::Using(current);
        }
        file.tokens.retain(|token| token.id != after(current));
        file.tokens.truncate(1 + keep);
        file.tokens.push(TokenKey { id: after(current), key: random()? });
        let (owner, draft) = (fs::metadata(&path)?, file.draft(&path)?);
        // Root may do this for an edge that runs as another user.
        lchown(&draft, Some(owner.uid()), Some(owner.gid()))?;
        fs::rename(draft, &path)?;
        File::open(state_dir)?.sync_all().map(|()| rotation)
    };
    rotate().map(|rotation| (path.clone(), rotation)).map_err(|error| with_remedy(&path, &error, is_shared))
}

impl KeyFile {
    fn read(path: &Path) -> io::Result<Self> {
        let mut bytes = Vec::new();
        File::open(path)?.take(LONGEST).read_to_end(&mut bytes)?;
        let file: Self = serde_json::from_str(&crate::text::decode(&bytes).content).map_err(invalid)?;
        if file.version != VERSION {
            return Err(invalid(format!(
                "it has version {}, and this build reads version {VERSION}",
                file.version
            )));
        }
        Ok(file)
    }

    fn keys(&self) -> io::Result<Keys> {
        let key = |text: &str| -> io::Result<Key> {
            let number = u128::from_str_radix(text, 16).ok().filter(|_| text.len() == 32);
            number.map(u128::to_be_bytes).ok_or_else(|| invalid("a key is not 32 hex digits"))
        };
        let tokens =
            self.tokens.iter().map(|it| Ok((it.id, key(&it.key)?))).collect::<io::Result<Vec<_>>>()?;
        let (current, others) = tokens.split_first().ok_or_else(|| invalid("it has no token key"))?;
        Ok(Keys::new(key(&self.names)?, *current, others))
    }

    /// Writes it beside `path`, so that the file there is always whole.
    fn draft(&self, path: &Path) -> io::Result<PathBuf> {
        let draft = path.with_extension(format!("{}.new", std::process::id()));
        // Root must not follow a link that the directory's owner has left here.
        let _ = fs::remove_file(&draft);
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
        writeln!(file, "{}", serde_json::to_string_pretty(self)?)?;
        file.sync_all().map(|()| draft)
    }
}

fn create(path: &Path) -> io::Result<()> {
    let tokens = vec![TokenKey { id: 0, key: random()? }, TokenKey { id: 1, key: random()? }];
    let state_dir = path.parent().unwrap_or(path);
    DirBuilder::new().recursive(true).mode(0o700).create(state_dir)?;
    let draft = KeyFile { version: VERSION, names: random()?, tokens }.draft(path)?;
    // Only root can give it to the directory's owner, and only root needs to.
    let owner = fs::metadata(state_dir)?;
    let _ = lchown(&draft, Some(owner.uid()), Some(owner.gid()));
    // A link, so that of two edges that start at once the first one wins.
    let linked = fs::hard_link(&draft, path);
    fs::remove_file(&draft)?;
    match linked {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => File::open(state_dir)?.sync_all(),
    }
}

fn random() -> io::Result<String> {
    let mut key = Key::default();
    getrandom::fill(&mut key).map_err(io::Error::other)?;
    Ok(format!("{:032x}", u128::from_be_bytes(key)))
}

fn invalid(what: impl ToString) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, what.to_string())
}

fn with_remedy(path: &Path, error: &io::Error, is_shared: bool) -> io::Error {
    let remedy = match error.kind() {
        ErrorKind::InvalidData | ErrorKind::NotFound if is_shared => {
            "copy it from another node, or on a cluster's first node make it with `sosedge rotate-key`"
        }
        ErrorKind::InvalidData => {
            "restore it, or remove it to have a new key made (calls under way lose their priority)"
        }
        ErrorKind::PermissionDenied if path.exists() => CHOWN,
        _ => "set `state_dir` to a directory that this user may write",
    };
    io::Error::new(error.kind(), format!("{}: {error}; {remedy}", path.display()))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn the_key_is_made_once_and_is_private() {
        let root = tempfile::tempdir().unwrap();
        let digest = |name| load_keys(&root.path().join(name), false).unwrap().digest(b"x");
        assert_eq!(digest("a/b"), digest("a/b"));
        assert_ne!(digest("a/b"), digest("c"));
        assert_eq!(
            fs::metadata(root.path().join("c").join(NAME)).unwrap().permissions().mode() & 0o777,
            0o600
        );
    }

    #[test]
    fn a_file_that_root_has_copied_is_found_out() {
        let root = tempfile::tempdir().unwrap();
        load_keys(root.path(), false).unwrap();
        assert_eq!(fault_in_keys(root.path(), true), None);
        if lchown(root.path(), Some(65_534), None).is_err() {
            return crate::skip::skip::<()>("only root can give a directory away").unwrap_or_default();
        }
        assert!(fault_in_keys(root.path(), true).unwrap().contains("chown"));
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
            load_keys(root.path(), false).unwrap().digest(b"x"),
            Keys::new([1; 16], (3, [2; 16]), &[]).digest(b"x")
        );

        assert_eq!(
            [(); 2].map(|()| rotate_keys(root.path(), false, 1).unwrap().1),
            [Rotation::Staged, Rotation::Using(4)]
        );

        fs::write(root.path().join(NAME), &text[..40]).unwrap();
        assert!(load_keys(root.path(), false).err().unwrap().to_string().contains("restore it"));
        assert_eq!(fs::read_to_string(root.path().join(NAME)).unwrap(), &text[..40]);
    }

    #[test]
    fn a_rotation_is_accepted_by_a_node_that_has_yet_to_take_it_up() {
        use crate::pipeline::{Flow, Purpose, Token};
        let dir = tempfile::tempdir().unwrap();
        let rotate = || rotate_keys(dir.path(), false, 2).unwrap().1;
        assert_eq!(rotate(), Rotation::Made);
        let [early, late] = [(); 2].map(|()| load_keys(dir.path(), false).unwrap());
        let mut tokens = Vec::new();
        for round in 1..40 {
            assert_eq!(rotate(), Rotation::Using(round % 16));
            reload_keys(dir.path(), &early).unwrap();
            Token::path(0, Flow::default()).write(&early, Purpose::Path, tokens.insert_mut(0, Vec::new()));
            let accepted =
                |keys| tokens.iter().filter(|it| Token::read(keys, Purpose::Path, it).is_some()).count();
            assert_eq!([accepted(&early), accepted(&late)], [tokens.len().min(3), tokens.len().min(4)]);
            reload_keys(dir.path(), &late).unwrap();
        }
        let stranger = load_keys(&dir.path().join("other"), false).unwrap();
        assert!(reload_keys(dir.path(), &stranger).unwrap_err().to_string().contains("needs a restart"));
    }
}
