//! The secret that shows callers' identities: one line, in a file that only the edge's user can read.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use subtle::ConstantTimeEq;

const LENGTH: std::ops::RangeInclusive<usize> = 16..=256;

pub struct Token(String);

impl Token {
    pub fn path(state_dir: &Path) -> PathBuf {
        state_dir.join("admin-token")
    }

    pub fn read(path: &Path) -> io::Result<Self> {
        let text = crate::text::read(path, 1 << 10)?.content;
        let token = text.trim();
        if LENGTH.contains(&token.len()) && token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Ok(Self(token.into()));
        }
        let (least, most) = LENGTH.into_inner();
        let what = format!("a token is one word of {least} to {most} ASCII characters");
        Err(io::Error::new(ErrorKind::InvalidData, what))
    }

    pub fn read_or_make(path: &Path) -> io::Result<Self> {
        match Self::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Self::make(path),
            other => other,
        }
    }

    fn make(path: &Path) -> io::Result<Self> {
        let mut random = [0; 16];
        getrandom::fill(&mut random).map_err(io::Error::other)?;
        let token = format!("{:032x}", u128::from_be_bytes(random));
        // By way of a draft, so that the file is whole or absent.
        let draft = path.with_extension("new");
        let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        writeln!(file, "{token}")?;
        file.sync_all()?;
        fs::rename(draft, path).map(|()| Self(token))
    }

    /// The value of an Authorization header (RFC 6750 §2.1).
    pub fn bearer(&self) -> String {
        format!("Bearer {}", self.0)
    }

    pub fn is_in(&self, authorization: &[u8]) -> bool {
        authorization.split_at_checked("Bearer ".len()).is_some_and(|(scheme, token)| {
            scheme.eq_ignore_ascii_case(b"Bearer ") && token.trim_ascii().ct_eq(self.0.as_bytes()).into()
        })
    }
}
