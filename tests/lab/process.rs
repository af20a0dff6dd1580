//! A program that runs beside a test, and never outlives it.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{Lab, wait_for, wait_until};

pub struct Process {
    name: String,
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Its output goes to `NAME.log` in the lab's directory, and is shown if the test fails.
    pub fn start(lab: &Lab, name: &str, program: &str, arguments: &[&str]) -> Self {
        let log = lab.path(&format!("{name}.log"));
        let output = File::create(&log).unwrap();
        let child = Command::new("setpriv")
            .args(["--pdeathsig", "KILL", program])
            .args(arguments)
            .current_dir(lab.directory())
            .stdin(Stdio::null())
            .stdout(output.try_clone().unwrap())
            .stderr(output)
            .spawn()
            .unwrap();
        Self { name: name.into(), child, log }
    }

    /// The same with arguments that have no spaces.
    pub fn run(lab: &Lab, program: &str, arguments: &str) -> Self {
        Self::start(lab, program, program, &arguments.split(' ').collect::<Vec<_>>())
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    #[track_caller]
    pub fn wait_for_output(&mut self, text: &str) {
        wait_until(&format!("{} to say \"{text}\"", self.name), || {
            let ended = self.child.try_wait().unwrap();
            let said = self.output().contains(text);
            assert!(said || ended.is_none(), "{} ended without saying \"{text}\"", self.name);
            said
        });
    }

    #[track_caller]
    pub fn exit_code(&mut self) -> Option<i32> {
        wait_for(&format!("{} to end", self.name), || self.child.try_wait().unwrap()).code()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    pub fn resident_kib(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
        line.trim_end_matches("kB").trim().parse().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Kamailio's children would live on without it. Once it is stopped, their ids cannot change.
        if let Ok(None) = self.child.try_wait() {
            let id = self.child.id();
            self.signal(Signal::SIGSTOP);
            let children = fs::read_to_string(format!("/proc/{id}/task/{id}/children")).unwrap_or_default();
            for child in children.split_whitespace().filter_map(|id| id.parse().ok()) {
                let _ = kill(Pid::from_raw(child), Signal::SIGKILL);
            }
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let output = self.output();
            let lines: Vec<_> = output.lines().collect();
            eprintln!("--- {}\n{}", self.name, lines[lines.len().saturating_sub(40)..].join("\n"));
        }
    }
}
