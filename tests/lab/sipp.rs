//! SIPp, playing one of the scenarios in tests/sipp.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;

use super::process::Process;
use super::{Lab, wait_until_bound};

/// For the edge's file: SIPp would count a probe as a call that failed.
pub const NO_PROBES: &str = "[sip]\nprobe_interval = 0\n";

pub struct Sipp {
    pub process: Process,
    messages: PathBuf,
}

impl Sipp {
    pub fn listen(lab: &Lab, scenario: &str, address: SocketAddr, calls: usize) -> Self {
        let sipp = Self::start(lab, scenario, address, calls, &[]);
        wait_until_bound(address);
        sipp
    }

    /// Dials `number` a hundred times a second.
    pub fn call(lab: &Lab, scenario: &str, number: &str, [from, to]: [SocketAddr; 2], calls: usize) -> Self {
        // A 100 that the 200 has overtaken is no reason to give up.
        let options = format!("-r 100 -s {number} -default_behaviors all,-abortunexp {to}");
        Self::start(lab, scenario, from, calls, &options.split(' ').collect::<Vec<_>>())
    }

    pub fn start(lab: &Lab, scenario: &str, address: SocketAddr, calls: usize, more: &[&str]) -> Self {
        let file = format!("{}/tests/sipp/{scenario}.xml", env!("CARGO_MANIFEST_DIR"));
        let script = if scenario == "uac" { ["-sn", scenario] } else { ["-sf", &file] };
        let (ip, port) = (address.ip(), address.port());
        let name = format!("{scenario}-{port}");
        let options =
            format!("-nostdin -i {ip} -p {port} -m {calls} -trace_msg -message_file {name}.messages");
        let arguments = [&script, &options.split(' ').collect::<Vec<_>>()[..], more].concat();
        Self {
            process: Process::start(lab, &name, "sipp", &arguments),
            messages: lab.path(&format!("{name}.messages")),
        }
    }

    /// Waits until all its calls have ended well, and returns their messages.
    #[track_caller]
    pub fn succeed(mut self) -> String {
        let code = self.process.exit_code();
        let messages = fs::read_to_string(&self.messages).unwrap();
        assert_eq!(code, Some(0), "{messages}");
        messages
    }
}
