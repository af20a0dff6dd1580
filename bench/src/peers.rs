//! The programs that sosedge is held against, each set up to do its best.

use crate::Result;
use crate::lab::{Lab, Process};

pub const TESTPMD: &str = "testpmd";

/// DPDK's test program, forwarding on the target's CPU.
pub struct Testpmd(Process);

impl Testpmd {
    /// In a new namespace, and once it forwards.
    pub fn start(lab: &Lab, device: &str, mode: &str, mbufs: u32) -> Result<Self> {
        lab.isolate()?;
        let [worker, main] = lab.cpus;
        // net_tap polls only if it finds no real-time signal free. With `anon` the mbufs lie end to end, as
        // the edge's do.
        let line = format!(
            "env --ignore-signal=$(seq -s, $(kill -l RTMIN) $(kill -l RTMAX)) stdbuf -oL dpdk-testpmd \
             --lcores 0@{main},1@{worker} --no-huge -m 512 --no-pci --no-shconf --no-telemetry --vdev {device} -- \
             --forward-mode={mode} --total-num-mbufs={mbufs} --mp-alloc=anon --no-flush-rx --stats-period=1"
        );
        let mut process = lab.start(TESTPMD, &line)?;
        process.wait_until(|said| said.contains("Rx-pps:"))?;
        Ok(Self(process))
    }

    /// The packets that it reads in a second, from the next whole second on.
    pub fn rate(&mut self) -> Result<f64> {
        const SECONDS: usize = 2;
        let rates = |said: &str| -> Vec<f64> {
            said.split("Rx-pps:")
                .filter_map(|rest| rest.split_once("Rx-bps")?.0.trim().parse().ok())
                .collect()
        };
        let skip = rates(&self.0.output()).len() + 1;
        self.0.wait_until(|said| rates(said).len() >= skip + SECONDS)?;
        Ok(rates(&self.0.output())[skip..][..SECONDS].iter().sum::<f64>() / SECONDS as f64)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kamailio {
    Stateless,
    Pipelimit,
    Tcp,
    Stateful,
}

impl Kamailio {
    pub fn name(self) -> &'static str {
        match self {
            Self::Stateless | Self::Tcp => "Kamailio",
            Self::Stateful => "stateful Kamailio",
            Self::Pipelimit => "Kamailio with pipelimit",
        }
    }

    /// In a new namespace, on the target's CPU. Its default allocator would be ten times slower than tlsf.
    pub fn start(self, lab: &Lab) -> Result<Process> {
        lab.isolate_on_loopback()?;
        std::fs::write(lab.path("kamailio.cfg"), include_str!("../kamailio.cfg"))?;
        let variant = match self {
            Self::Stateless => "",
            Self::Pipelimit => "-A LIMIT",
            Self::Stateful => "-A STATEFUL -m 2048",
            Self::Tcp => "-A OVER_TCP -m 512",
        };
        let line = format!(
            "taskset -c {} kamailio -f kamailio.cfg -DD -Y . -w . -x tlsf -X tlsf {variant}",
            lab.cpus[0]
        );
        lab.with_large_buffers(|| {
            let mut process = lab.start("kamailio", &line)?;
            // Linux reports twice what was asked for.
            process.wait_until(|_| {
                lab.run("ss -Hulnm sport 5060").is_ok_and(|sockets| sockets.contains("rb67108864"))
            })?;
            std::thread::sleep(std::time::Duration::from_millis(300));
            Ok(process)
        })
    }
}
