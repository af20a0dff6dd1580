//! The file that holds the last epoch that this node may have used, and the thread that writes it.
//!
//! It is apart from the store, which may be set aside, and is rewritten in place, which a full disk allows.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tracing::warn;

use crate::pipeline::security::Associations;
use crate::time::{Clock, Time};

const NAME: &str = "esp-epoch";
/// With the version. Ten digits and a line feed follow.
const PREFIX: &str = "sosedge epoch 1: ";
const REST: Duration = Duration::from_millis(5);
/// One phone that draws many packets must not use up the epochs of all the others' SAs.
const RENEW_AFTER: Duration = Duration::from_secs(900);

pub struct Epochs {
    path: PathBuf,
    associations: Arc<Associations>,
    is_clustered: bool,
    has_failed: AtomicBool,
}

impl Epochs {
    /// Leases this run's first epoch.
    pub fn open(state_dir: &Path, associations: &Arc<Associations>, is_clustered: bool) -> Self {
        let path = state_dir.join(NAME);
        let first = read(&path).unwrap_or(0).saturating_add(1);
        let (associations, has_failed) = (Arc::clone(associations), AtomicBool::new(false));
        let epochs = Self { path, associations, is_clustered, has_failed };
        epochs.associations.lease.ask_for(first);
        // Other nodes remember the epoch if the disk does not. Alone, a lost file leaves no SA below the first.
        let is_leased = epochs.lease(first);
        epochs.associations.lease.trust_below(if is_clustered {
            u32::MAX
        } else {
            first * u32::from(is_leased)
        });
        epochs
    }

    pub fn run(self, clock: impl Clock, stop: &AtomicBool) {
        let (lease, mut renewable) = (&self.associations.lease, Time::default());
        while !stop.load(Relaxed) {
            if clock.now() >= renewable && lease.take_running_out() {
                renewable = clock.now() + RENEW_AFTER;
                lease.ask_for_next();
            }
            let has_failed = lease.wanted().is_some_and(|epoch| !self.lease(epoch));
            std::thread::sleep(if has_failed { 100 * REST } else { REST });
        }
    }

    /// Says whether the epoch is on the disk.
    fn lease(&self, epoch: u32) -> bool {
        let written = write(&self.path, epoch);
        if let Err(why) = &written
            && !self.has_failed.swap(true, Relaxed)
        {
            warn!(
                "{}: {why}; calls go on, but phones may have to set their SAs up again",
                self.path.display()
            );
        }
        if written.is_ok() || self.is_clustered {
            self.associations.lease.grant(epoch);
        }
        written.is_ok()
    }
}

fn read(path: &Path) -> Option<u32> {
    let mut text = String::new();
    File::open(path).ok()?.take(PREFIX.len() as u64 + 10).read_to_string(&mut text).ok()?;
    text.strip_prefix(PREFIX).filter(|digits| digits.len() == 10)?.parse().ok()
}

fn write(path: &Path, epoch: u32) -> io::Result<()> {
    let file = File::options().write(true).create(true).truncate(false).mode(0o600).open(path)?;
    file.write_all_at(format!("{PREFIX}{epoch:010}\n").as_bytes(), 0)?;
    file.sync_all()?;
    path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    /// The epoch of a run, and whether it may take over an SA from epoch 1.
    fn start(state_dir: &Path) -> (u32, bool) {
        let config = crate::config::parse(
            "port = [{ addresses = ['192.0.2.1'] }]\nemergency.ecscf = ['192.0.2.3']",
            state_dir,
        );
        let associations = Associations::new(&config.unwrap()).into();
        Epochs::open(state_dir, &associations, false);
        (associations.lease.epoch(), associations.lease.covers(1))
    }

    #[test]
    fn each_run_has_a_new_epoch_and_without_the_file_no_stored_sa_is_used() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join(NAME);
        assert_eq!([(); 3].map(|()| start(dir.path())), [(1, false), (2, true), (3, true)]);
        assert_eq!(fs::read_to_string(&path).unwrap(), "sosedge epoch 1: 0000000003\n");
        for damaged in ["", "sosedge epoch 1: 00000", "sosedge epoch 2: 0000000003\n"] {
            fs::write(&path, damaged).unwrap();
            assert_eq!(start(dir.path()), (1, false));
        }
        assert_eq!(start(&dir.path().join("missing")), (0, false));
    }
}
