//! A folder, a network namespace, and programs that cannot outlive the benchmark.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, CpuSet, sched_getaffinity, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::Result;

pub const TAP: &str = "sos0";
const RMEM_MAX: &str = "/proc/sys/net/core/rmem_max";
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Lab {
    folder: TempDir,
    /// The host's `net.core.rmem_max`, which no other namespace may write.
    most_buffer: File,
    pub sosedge: String,
    /// The target has the first to itself. The tester has the second.
    pub cpus: [usize; 2],
}

impl Lab {
    pub fn new() -> Result<Self> {
        let allowed = sched_getaffinity(Pid::from_raw(0))?;
        let mut cpus = (0..CpuSet::count()).filter(|cpu| allowed.is_set(*cpu) == Ok(true));
        let cpus = cpus.next().zip(cpus.next_back()).ok_or("the benchmark needs two cores")?.into();
        let sosedge = std::env::current_exe()?.with_file_name("../sosedge").display().to_string();
        let most_buffer =
            File::options().write(true).open(RMEM_MAX).map_err(|_| "the benchmark needs root")?;
        Ok(Self { folder: tempfile::tempdir()?, most_buffer, sosedge, cpus })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Moves into a new network namespace. There the tester's callers are local, and the flood's sources have
    /// no route, so that answers to them go nowhere.
    pub fn isolate(&self) -> Result {
        unshare(CloneFlags::CLONE_NEWNET).map_err(|_| "making a network namespace needs root")?;
        self.run("ip link set lo up")?;
        self.run("ip address add 198.19.128.1/17 dev lo").map(drop)
    }

    /// A new namespace with the target and the core on loopback.
    pub fn isolate_on_loopback(&self) -> Result {
        self.isolate()?;
        self.run("ip address add 198.18.0.1/24 dev lo").map(drop)
    }

    /// While `start` runs, any program can have the 32 MiB receive buffer that the edge takes.
    pub fn with_large_buffers<T>(&self, start: impl FnOnce() -> Result<T>) -> Result<T> {
        let before = fs::read(RMEM_MAX)?;
        self.most_buffer.write_at(b"33554432", 0)?;
        let started = start();
        self.most_buffer.write_at(&before, 0)?;
        started
    }

    /// Gives the tester its end of the tap that the target has made.
    pub fn attach_tap(&self) -> Result {
        self.run(&format!("ip address add 198.18.0.2/24 dev {TAP}"))?;
        self.run(&format!("ip link set {TAP} up")).map(drop)
    }

    /// Makes a certificate, and gives the keys that switch TLS on with it.
    pub fn certificate(&self) -> Result<&'static str> {
        self.run(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=edge \
             -keyout key.pem -out certificate.pem",
        )?;
        Ok("tls.certificate = 'certificate.pem'\ntls.key = 'key.pem'")
    }

    /// Runs a shell command to a good end, and gives its output.
    pub fn run(&self, line: &str) -> Result<String> {
        let output = self.shell(line).output()?;
        if !output.status.success() {
            return Err(format!("`{line}` failed:\n{}", String::from_utf8_lossy(&output.stderr)).into());
        }
        Ok(String::from_utf8(output.stdout)?)
    }

    pub fn start(&self, name: &str, line: &str) -> Result<Process> {
        let log = self.path(&format!("{name}.log"));
        let output = File::create(&log)?;
        let child = self.shell(line).stdout(output.try_clone()?).stderr(output).spawn()?;
        Ok(Process { child, log })
    }

    pub fn shell(&self, line: &str) -> Command {
        let mut command = Command::new("bash");
        command.args(["-c", &format!("exec setpriv --pdeathsig TERM {line}")]);
        command.current_dir(self.folder.path()).env("RUNTIME_DIRECTORY", self.folder.path());
        command.stdin(Stdio::null());
        command
    }
}

pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    pub fn wait_until(&mut self, is_ready: impl Fn(&str) -> bool) -> Result {
        let start = Instant::now();
        while !is_ready(&self.output()) {
            if self.child.try_wait()?.is_some() || start.elapsed() > PATIENCE {
                return Err(format!("a program did not get ready. It said:\n{}", self.output()).into());
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) -> Result {
        Ok(kill(Pid::from_raw(self.child.id().cast_signed()), signal)?)
    }

    pub fn resident_mib(&self) -> Result<f64> {
        mib(self.child.id(), "VmRSS:")
    }

    pub fn descriptors(&self) -> Result<f64> {
        Ok(fs::read_dir(format!("/proc/{}/fd", self.id()))?.count() as f64)
    }

    /// Ends it, and gives all that it said.
    pub fn stop(&mut self) -> String {
        if matches!(self.child.try_wait(), Ok(None)) && self.signal(Signal::SIGTERM).is_ok() {
            let _ = self.child.wait();
        }
        self.output()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.stop();
    }
}

/// One of the kernel's figures of a process's memory.
pub fn mib(process: u32, figure: &str) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{process}/status"))?;
    let kib = status.lines().find_map(|line| line.strip_prefix(figure)?.strip_suffix("kB"));
    Ok(kib.ok_or("the process has ended")?.trim().parse::<f64>()? / 1024.0)
}

/// How fast a count rises, once it has had time to settle.
pub fn rate_of(mut count: impl FnMut() -> Result<f64>) -> Result<f64> {
    std::thread::sleep(Duration::from_millis(600));
    let (before, start) = (count()?, Instant::now());
    std::thread::sleep(Duration::from_millis(1500));
    Ok((count()? - before) / start.elapsed().as_secs_f64())
}
