//! The edge's threads, and the cores that they run on.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Release};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use core_affinity::CoreId;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

use super::Error;

/// Pins the calling thread.
pub fn pin(core: usize) -> Result<(), Error> {
    let pinned = core < CpuSet::count() && core_affinity::set_for_current(CoreId { id: core });
    if pinned { Ok(()) } else { Err(Error::NoCore(core)) }
}

/// Makes sure that the workers' cores exist, and leaves them to the workers if there is any other. Threads
/// that the caller starts later inherit its cores.
pub fn keep_off(worker_cores: &[usize]) -> Result<(), Error> {
    let allowed = allowed_cores();
    // Only trying tells, since isolated cores are not among the allowed ones.
    worker_cores.iter().try_for_each(|&core| pin(core))?;
    leave(allowed, worker_cores)
}

/// For another process on the edge's host, so that its work does not hold a worker up.
pub fn make_way_for(worker_cores: &[usize]) -> Result<(), Error> {
    leave(allowed_cores(), worker_cores)
}

fn allowed_cores() -> Vec<usize> {
    core_affinity::get_core_ids().into_iter().flatten().map(|core| core.id).collect()
}

fn leave(allowed: Vec<usize>, worker_cores: &[usize]) -> Result<(), Error> {
    let is_free = |core: &usize| !worker_cores.contains(core);
    let must_share = !allowed.iter().any(is_free);
    let mut cores = CpuSet::new();
    allowed.into_iter().filter(|core| must_share || is_free(core)).try_for_each(|core| cores.set(core))?;
    Ok(sched_setaffinity(Pid::from_raw(0), &cores)?)
}

/// Threads that run until they are told to stop.
#[derive(Default)]
pub struct Crew {
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<Result<(), Error>>>,
}

impl Crew {
    pub fn spawn(
        &mut self,
        name: String,
        run: impl FnOnce(&AtomicBool) -> Result<(), Error> + Send + 'static,
    ) -> Result<(), Error> {
        let stop = Arc::clone(&self.stop);
        self.threads.push(thread::Builder::new().name(name).spawn(move || run(&stop))?);
        Ok(())
    }

    /// Whether a thread has ended unasked. [`Crew::finish`] then tells why.
    pub fn has_lost_one(&self) -> bool {
        self.threads.iter().any(JoinHandle::is_finished)
    }

    /// Stops the threads, and waits for them no longer than `patience`.
    pub fn finish(self, patience: Duration) -> Result<(), Error> {
        self.stop.store(true, Release);
        let mut waited = Duration::ZERO;
        while !self.threads.iter().all(JoinHandle::is_finished) && waited < patience {
            let start = Instant::now();
            thread::sleep(Duration::from_millis(2));
            // A stall of the whole machine has held the others up too.
            waited += start.elapsed().min(Duration::from_millis(20));
        }
        self.threads.into_iter().try_for_each(|handle| {
            let name = handle.thread().name().unwrap_or_default().to_owned();
            if !handle.is_finished() {
                return Err(Error::Stuck(name));
            }
            handle.join().unwrap_or(Err(Error::Panicked(name)))
        })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn a_panic_is_noticed_and_named() {
        let mut crew = Crew::default();
        crew.spawn("worker-0".into(), |_| panic!("on purpose")).unwrap();
        let start = Instant::now();
        while !crew.has_lost_one() {
            assert!(start.elapsed() < Duration::from_secs(30));
            thread::yield_now();
        }
        assert!(matches!(crew.finish(Duration::ZERO), Err(Error::Panicked(name)) if name == "worker-0"));
    }

    #[test]
    fn a_thread_that_hangs_does_not_hold_up_the_end() {
        let (_release, held) = mpsc::channel::<()>();
        let mut crew = Crew::default();
        crew.spawn("control".into(), move |_| held.recv().or(Ok(()))).unwrap();
        assert!(matches!(crew.finish(Duration::from_millis(10)), Err(Error::Stuck(_))));
    }
}
