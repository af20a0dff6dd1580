//! Files, settings and sockets at ten times their limits, through the binary, which runs under a cap on memory
//! and time. docs/limits.md lists them.

mod captures;
mod files;
#[path = "../lab/mod.rs"]
pub mod lab;
mod manual;
mod network;
mod servers;
mod settings;
mod streams;

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::process::{Command, Stdio};

use tempfile::TempDir;

const SOSEDGE: &str = env!("CARGO_BIN_EXE_sosedge");
const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
/// Less than ten times each of the large limits, so that a program which holds it all dies.
const CAP: usize = 512 * MIB;
const DEADLINE: &str = "120";

/// A folder in which commands run.
struct Desk {
    folder: TempDir,
    cap: usize,
}

impl Desk {
    fn new() -> Self {
        Self { folder: tempfile::tempdir().unwrap(), cap: CAP }
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.folder.path().join(name), content).unwrap();
    }

    /// A file of this length that takes no room on the disk.
    fn hollow(&self, name: &str, len: usize) {
        let path = self.folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        File::create(path).unwrap().set_len(len as u64).unwrap();
    }

    /// Runs a command, whose words have no spaces, and sees that it ends with this status and says this.
    #[track_caller]
    fn expect(&self, line: &str, status: i32, words: &str) {
        self.feed(line, |_| Ok(()), status, words);
    }

    /// The same with an input, of which it need not read all.
    #[track_caller]
    fn feed(
        &self,
        line: &str,
        input: impl FnOnce(&mut dyn Write) -> io::Result<()>,
        status: i32,
        words: &str,
    ) {
        let log = self.folder.path().join("output");
        let output = File::create(&log).unwrap();
        let mut child = Command::new("prlimit")
            .args([&format!("--data={}", self.cap), "timeout", "--signal=KILL", DEADLINE, SOSEDGE])
            .args(line.split(' '))
            .current_dir(self.folder.path())
            .stdin(Stdio::piped())
            .stdout(output.try_clone().unwrap())
            .stderr(output)
            .spawn()
            .unwrap();
        let written = input(&mut BufWriter::with_capacity(64 * KIB, child.stdin.take().unwrap()));
        assert!(written.err().is_none_or(|error| error.kind() == io::ErrorKind::BrokenPipe));
        let (end, said) = (child.wait().unwrap(), fs::read_to_string(log).unwrap());
        assert!(end.code() == Some(status) && said.contains(words), "{line:.200}: {end}\n{said:.2000}");
    }
}

fn repeat(out: &mut dyn Write, bytes: &[u8], total: usize) -> io::Result<()> {
    (0..total.div_ceil(bytes.len())).try_for_each(|_| out.write_all(bytes))
}
