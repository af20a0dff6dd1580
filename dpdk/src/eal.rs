//! DPDK's Environment Abstraction Layer: started once, with arguments that suit the devices.

use std::ffi::{CStr, CString, c_char, c_int};
use std::fs::File;
use std::marker::PhantomData;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{io, ptr};

use crate::spec::{Kind, Spec};
use crate::{Error, host, sys, tap};

/// With any of these, the user has taken charge of DPDK's memory.
const MEMORY_OPTIONS: [&str; 7] =
    ["--no-huge", "-m", "--socket-mem", "--numa-mem", "--huge-dir", "--in-memory", "--legacy-mem"];

/// Proof that DPDK runs. While it exists, DPDK's log is held back and quoted in errors; after that,
/// DPDK's errors go to standard error.
pub struct Eal {
    log: Log,
}

impl Eal {
    /// Starts DPDK for `devices`, which can then be opened. Its own threads keep off `core`, which should
    /// be a worker's. The calling thread's affinity stays as it was.
    pub fn start(devices: &[&str], core: usize, more_arguments: &[String]) -> Result<Self, Error> {
        static STARTED: AtomicBool = AtomicBool::new(false);

        let specs = devices.iter().map(|text| Spec::parse(text)).collect::<Result<Vec<_>, _>>()?;
        specs.iter().try_for_each(host::check)?;
        let arguments = arguments(&specs, core, more_arguments, host::has_free_hugepages())?;
        if STARTED.swap(true, Relaxed) {
            return Err(Error::StartedTwice);
        }
        if specs.iter().any(|spec| spec.kind == Kind::Tap) {
            tap::deny_signals();
        }
        let eal = Self { log: Log::hold_back(!has_option(more_arguments, "--log-level")) };
        let remedy = "check the EAL arguments, and that this user may use the hugepages and the device";
        keeping_affinity(|| init(arguments))
            .map_err(|errno| eal.failure("start DPDK".into(), errno, remedy))?;
        remove_runtime_directory();
        Ok(eal)
    }

    pub(crate) fn failure(&self, step: String, errno: c_int, remedy: &'static str) -> Error {
        Error::Failed { step, cause: io::Error::from_raw_os_error(errno.abs()), remedy, log: self.log() }
    }

    /// DPDK's last lines, ready to be appended to a message.
    pub(crate) fn log(&self) -> String {
        let text = self.log.text();
        let lines: Vec<&str> = text.lines().filter(|line| !line.trim().is_empty()).collect();
        lines[lines.len().saturating_sub(4)..].iter().flat_map(|line| ["\n  DPDK said: ", line]).collect()
    }
}

fn has_option(arguments: &[String], option: &str) -> bool {
    arguments.iter().any(|argument| argument.starts_with(option))
}

fn arguments(specs: &[Spec], core: usize, more: &[String], hugepages: bool) -> Result<Vec<String>, Error> {
    let cards: Vec<&Spec> = specs.iter().filter(|spec| spec.kind == Kind::Pci).collect();
    let mut arguments = vec!["sosedge".to_owned(), "--no-telemetry".into(), "--log-level=error".into()];
    if !["-l", "-c", "--lcores"].iter().any(|option| has_option(more, option)) {
        arguments.push(format!("--lcores=0@{core}"));
    }
    if !has_option(more, "--file-prefix") {
        arguments.push(format!("--file-prefix=sosedge-{}", std::process::id()));
    }
    if cards.is_empty() && !has_option(more, "-a") {
        arguments.push("--no-pci".into());
    }
    arguments.extend(cards.iter().map(|card| format!("--allow={}", card.devargs())));

    let memory: &[&str] = match cards.first() {
        _ if MEMORY_OPTIONS.iter().any(|option| has_option(more, option)) => &["--no-shconf"],
        Some(card) if !hugepages => return Err(Error::NoHugepages(card.name.clone())),
        _ if hugepages && !specs.iter().all(Spec::is_software) => &["--in-memory"],
        // Only the pages that are used become resident.
        _ => &["--no-shconf", "--no-huge", "-m", "256"],
    };
    arguments.extend(memory.iter().map(|&argument| argument.into()));
    arguments.extend_from_slice(more);
    Ok(arguments)
}

fn init(arguments: Vec<String>) -> Result<(), c_int> {
    let leak = |argument| CString::new(argument).map(CString::into_raw).map_err(|_| libc::EINVAL);
    let mut argv = arguments.into_iter().map(leak).collect::<Result<Vec<*mut c_char>, _>>()?;
    let argc = argv.len() as c_int;
    argv.push(ptr::null_mut());
    // SAFETY: this runs once, and `argv` holds `argc` strings. DPDK may keep them, so all are leaked.
    if unsafe { sys::rte_eal_init(argc, argv.leak().as_mut_ptr()) } < 0 { Err(errno()) } else { Ok(()) }
}

/// The reason for this thread's last failure inside DPDK.
pub(crate) fn errno() -> c_int {
    // SAFETY: it reads a thread-local integer.
    unsafe { sys::shim_errno() }
}

/// DPDK pins the thread that starts it, and every thread spawned later would inherit that one core.
fn keeping_affinity<T>(run: impl FnOnce() -> T) -> T {
    let size = size_of::<libc::cpu_set_t>();
    // SAFETY: a cpu_set_t is plain data, and the call writes at most `size` bytes of it.
    let cores = unsafe {
        let mut cores = std::mem::zeroed();
        (libc::sched_getaffinity(0, size, &mut cores) == 0).then_some(cores)
    };
    let result = run();
    if let Some(cores) = cores {
        // SAFETY: the call reads `size` bytes of the set.
        unsafe { libc::sched_setaffinity(0, size, &cores) };
    }
    result
}

/// DPDK makes it even when told to share nothing. If anything is in it, it stays.
fn remove_runtime_directory() {
    // SAFETY: after initialisation this is a static, terminated string.
    let path = unsafe { CStr::from_ptr(sys::rte_eal_get_runtime_dir()) };
    let _ = std::fs::remove_dir(&*path.to_string_lossy());
}

/// An anonymous file that takes DPDK's log during set-up, when drivers report harmless things as errors.
struct Log(Option<File>);

impl Log {
    fn hold_back(quiet: bool) -> Self {
        let create = || {
            // SAFETY: the name is a terminated string.
            let fd = unsafe { libc::memfd_create(c"dpdk-log".as_ptr(), libc::MFD_CLOEXEC) };
            // SAFETY: the descriptor is new, so the file is its only owner.
            (fd >= 0).then(|| unsafe { File::from_raw_fd(fd) })
        };
        let file = quiet.then(create).flatten();
        Self::send_to(file.as_ref().map_or(libc::STDERR_FILENO, File::as_raw_fd));
        Self(file)
    }

    fn send_to(fd: c_int) {
        // SAFETY: the stream owns a copy of the descriptor and is never closed, since one of DPDK's threads
        // may be writing to it. If it is null, DPDK uses its default.
        unsafe {
            let stream = libc::fdopen(libc::fcntl(fd, libc::F_DUPFD_CLOEXEC, 0), c"w".as_ptr());
            sys::rte_openlog_stream(stream.cast());
        }
    }

    fn text(&self) -> String {
        let Some(file) = &self.0 else { return String::new() };
        let mut tail = [0; 2048];
        let start = file.metadata().map_or(0, |metadata| metadata.len().saturating_sub(tail.len() as u64));
        let len = file.read_at(&mut tail, start).unwrap_or(0);
        String::from_utf8_lossy(&tail[..len]).into_owned()
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        Self::send_to(libc::STDERR_FILENO);
    }
}

/// Makes a thread known to DPDK for as long as it exists, which gives the thread a cache in each pool.
pub struct Lcore(PhantomData<*const ()>);

impl Lcore {
    /// Call it after the thread is pinned, and after [`Eal::start`].
    pub fn register() -> Result<Self, Error> {
        // SAFETY: it has no precondition; before DPDK has started it fails.
        if unsafe { sys::rte_thread_register() } == 0 {
            return Ok(Self(PhantomData));
        }
        Err(Error::Failed {
            step: "register a thread with DPDK".into(),
            cause: io::Error::from_raw_os_error(errno()),
            remedy: "use fewer than 128 cores",
            log: String::new(),
        })
    }
}

impl Drop for Lcore {
    fn drop(&mut self) {
        // SAFETY: an Lcore is not Send, so this is the thread that registered.
        unsafe { sys::rte_thread_unregister() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(device: &str, more: &[&str], hugepages: bool) -> Result<String, Error> {
        let more: Vec<String> = more.iter().map(|&argument| argument.into()).collect();
        arguments(&[Spec::parse(device)?], 3, &more, hugepages).map(|arguments| arguments.join(" "))
    }

    #[test]
    fn a_tap_leaves_hugepages_and_cards_alone() {
        let line = chosen("net_tap0", &[], true).unwrap();
        assert!(line.contains("--no-huge") && line.contains("--no-pci") && line.contains("0@3"), "{line}");
    }

    #[test]
    fn a_card_is_the_only_one_probed() {
        let line = chosen("3b:00.0", &[], true).unwrap();
        assert!(line.contains("--allow=0000:3b:00.0") && !line.contains("--no-huge"), "{line}");
    }

    #[test]
    fn a_card_without_hugepages_is_told_how_to_get_them() {
        assert!(chosen("3b:00.0", &[], false).unwrap_err().to_string().contains("dpdk-hugepages.py"));
    }

    #[test]
    fn the_users_memory_options_replace_ours() {
        let line = chosen("3b:00.0", &["--no-huge", "-m", "1024"], false).unwrap();
        assert!(line.ends_with("--no-shconf --no-huge -m 1024") && !line.contains(" 256"), "{line}");
    }
}
