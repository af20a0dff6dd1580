//! The demo's edge: `sosedge run` as a child that cannot outlive it.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{SigSet, Signal};

use super::lab::Lab;
use super::map;
use crate::cli::Failure;
use crate::cli::flood::{Watch, failed};

const PATIENCE: Duration = Duration::from_secs(30);

/// A folder for the configuration, the state and the log.
struct Folder(PathBuf);

impl Drop for Folder {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

pub struct Edge {
    child: Child,
    admin: SocketAddr,
    folder: Folder,
}

impl Edge {
    /// Returns once it is ready.
    pub fn start(lab: &Lab, watch: &Watch) -> Result<Self, String> {
        let mut edge = Self::spawn(lab).map_err(|cause| format!("cannot start the edge: {cause}"))?;
        let deadline = Instant::now() + PATIENCE;
        while edge.get("/readyz").is_err() {
            edge.check_alive()?;
            if watch.is_interrupted() {
                return Err("interrupted".into());
            }
            if Instant::now() > deadline {
                return Err(edge.with_log("the edge does not get ready"));
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(edge)
    }

    fn spawn(lab: &Lab) -> io::Result<Self> {
        let folder = Folder(nix::unistd::mkdtemp(&std::env::temp_dir().join("sosedge-demo-XXXXXX"))?);
        let config = folder.0.join("sosedge.toml");
        fs::write(&config, lab.config())?;
        fs::write(folder.0.join("psaps.geojson"), map::boundaries(lab.psaps))?;
        fs::write(folder.0.join("cells.csv"), map::cells())?;
        let log = File::create(folder.0.join("log"))?;
        let child = Command::new(std::env::current_exe()?)
            .args(["demo", "--edge"])
            .arg(config)
            // Where DPDK would otherwise leave a folder.
            .env("RUNTIME_DIRECTORY", &folder.0)
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log)
            .spawn()?;
        Ok(Self { child, admin: lab.admin, folder })
    }

    /// The sum of a counter's samples that have this label.
    pub fn count(&mut self, counter: &str, label: &str) -> Result<u64, String> {
        self.check_alive()?;
        let page =
            self.get("/metrics").map_err(|cause| format!("cannot read the edge's metrics: {cause}"))?;
        let samples = page
            .lines()
            .filter(|line| line.starts_with(counter) && line.contains(label))
            .filter_map(|line| line.rsplit(' ').next()?.parse::<u64>().ok());
        Ok(samples.sum())
    }

    fn get(&self, path: &str) -> io::Result<String> {
        let mut stream = TcpStream::connect(self.admin)?;
        stream.set_read_timeout(Some(Duration::from_secs(5)))?;
        stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: {}\r\n\r\n", self.admin).as_bytes())?;
        let mut response = String::new();
        stream.read_to_string(&mut response)?;
        match response.split(' ').nth(1) {
            Some("200") => Ok(response),
            status => Err(io::Error::other(format!("status {}", status.unwrap_or("missing")))),
        }
    }

    fn check_alive(&mut self) -> Result<(), String> {
        match self.child.try_wait() {
            Ok(Some(status)) => Err(self.with_log(&format!("the edge ended ({status})"))),
            _ => Ok(()),
        }
    }

    fn with_log(&self, what: &str) -> String {
        let log = fs::read_to_string(self.folder.0.join("log")).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        format!("{what}; its last words were:\n{}", lines[lines.len().saturating_sub(10)..].join("\n"))
    }
}

impl Drop for Edge {
    fn drop(&mut self) {
        // Nothing of it is kept, so it needs no time to tidy up.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// In the child: asks to die with the demo, and runs the edge. Returns only if that fails.
pub fn become_edge(config: &Path) -> Failure {
    let run = || -> io::Result<io::Error> {
        nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
        SigSet::empty().thread_set_mask()?;
        Ok(Command::new(std::env::current_exe()?).args(["run", "--config"]).arg(config).exec())
    };
    let (Ok(cause) | Err(cause)) = run();
    failed(format!("cannot run the edge: {cause}"))
}
