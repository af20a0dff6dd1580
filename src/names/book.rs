//! The last good answer for each name. It is kept in `state_dir`, so that a start needs no name server.

use std::collections::BTreeMap;
use std::path::Path;
use std::{fs, io};

use serde::{Deserialize, Serialize};

use crate::config::Server;
use crate::text;

const NAME: &str = "names.json";
const VERSION: u32 = 1;
const LONGEST: u64 = 1 << 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Answer {
    pub servers: Vec<Server>,
    /// Every question on the way to it was answered.
    pub complete: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Book {
    version: u32,
    /// By the hop, as it is displayed.
    pub answers: BTreeMap<String, Answer>,
}

impl Book {
    /// A file that cannot be used is as good as none.
    pub fn load(state_dir: &Path) -> Self {
        let path = state_dir.join(NAME);
        let read = || -> io::Result<Self> {
            let book: Self = serde_json::from_str(&text::read(&path, LONGEST)?.content)?;
            (book.version == VERSION).then_some(book).ok_or(io::Error::other("it has another version"))
        };
        read().unwrap_or_else(|error| {
            if error.kind() != io::ErrorKind::NotFound {
                tracing::warn!("{} is ignored: {error}", path.display());
            }
            Self { version: VERSION, answers: BTreeMap::new() }
        })
    }

    pub fn save(&self, state_dir: &Path) -> io::Result<()> {
        let draft = state_dir.join(format!("{NAME}.new"));
        fs::write(&draft, serde_json::to_string_pretty(self)? + "\n")?;
        fs::rename(draft, state_dir.join(NAME))
    }

    /// Says whether the answer was good enough to take the place of the last one.
    pub fn enter(&mut self, hop: &str, new: Answer) -> bool {
        let is_good =
            !new.servers.is_empty() && self.answers.get(hop).is_none_or(|old| new.complete || !old.complete);
        if is_good {
            self.answers.insert(hop.into(), new);
        }
        is_good
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STORED: &str = r#"{"version": 1, "answers": {"core.example": {"complete": true,
        "servers": [{"address": "192.0.2.1:5061", "transport": "tls", "tier": 0}]}}}"#;

    #[test]
    fn version_1_stays_readable_and_neither_an_empty_nor_a_partial_answer_replaces_it() {
        let directory = tempfile::tempdir().unwrap();
        fs::write(directory.path().join(NAME), STORED).unwrap();
        let mut book = Book::load(directory.path());
        let old = book.answers["core.example"].clone();
        assert_eq!(old.servers[0].target().to_string(), "192.0.2.1:5061;transport=tls");
        assert!(!book.enter("core.example", Answer { servers: Vec::new(), complete: true }));
        assert!(!book.enter("core.example", Answer { complete: false, ..old.clone() }));
        assert!(book.enter("other.example", Answer { complete: false, ..old }));
        book.save(directory.path()).unwrap();
        assert_eq!(Book::load(directory.path()), book);
    }
}
