//! For tests that cannot run here. The library's own tests use this file too.

use std::io::Write;
use std::path::PathBuf;

/// Says so past the harness's capture of output, and fails where everything must run.
pub fn skip<T>(why: &str) -> Option<T> {
    assert!(std::env::var("CI").as_deref() != Ok("true"), "cannot run: {why}");
    let thread = std::thread::current();
    let line = format!("skipped {}: {why}\n", thread.name().unwrap_or("a test"));
    std::io::stderr().write_all(line.as_bytes()).unwrap();
    None
}

pub fn installed(program: &str) -> Option<()> {
    let paths = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&paths).find(|path| path.join(program).exists());
    found.map(drop).or_else(|| skip(&format!("{program} is not installed")))
}

/// The folder with other people's messages, captures and numbers.
pub fn corpus() -> Option<PathBuf> {
    std::env::var_os("SOSEDGE_CORPUS").map(PathBuf::from).or_else(|| skip("SOSEDGE_CORPUS is not set"))
}
