//! How the edge is doing, as `/status` gives it. The page and `sosedge status` show nothing else.

mod gather;
pub mod history;
pub mod page;
pub mod view;

use serde::{Deserialize, Serialize};

pub(super) use gather::gather;

pub const VERSION: u32 = 1;

#[derive(Debug, Deserialize, Serialize)]
pub struct Report {
    pub version: u32,
    pub release: String,
    pub node: u8,
    pub uptime_seconds: u64,
    pub ready: bool,
    /// What is wrong now or was lately, worst first, in words.
    pub problems: Vec<String>,
    pub received: Count,
    pub classes: Vec<Load>,
    /// The reasons that have occurred.
    pub drops: Vec<Drops>,
    pub workers: Vec<Worker>,
    pub peers: Vec<Peer>,
    pub emergency: Emergency,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct Count {
    pub total: u64,
    pub per_second: u64,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Load {
    pub class: String,
    pub forwarded: Count,
    pub shed: Count,
    pub waiting: u64,
    /// The time inside the edge, since the start.
    pub p50_ns: Option<u64>,
    pub p99_ns: Option<u64>,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Drops {
    pub reason: String,
    pub packets: Count,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Worker {
    pub up: bool,
    pub load: f64,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Peer {
    pub role: String,
    pub address: String,
    pub up: bool,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Emergency {
    /// Since the start: calls sent on, calls that no E-CSCF took, and messages lost inside the edge.
    pub calls: u64,
    pub failed: u64,
    pub lost: u64,
    #[serde(default)]
    pub rate: Rate,
    /// Calls that ring or last. `now` has the newest of them, and `lately` the newest of the others.
    pub open: usize,
    pub now: Vec<Call>,
    pub lately: Vec<Call>,
}

/// The limits on new emergency requests a second.
#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Rate {
    /// `emergency.max_rate`.
    pub stated: Option<u64>,
    /// What the E-CSCFs were found to take, while they get more: of all sources, and of loud ones.
    pub found: Option<u64>,
    pub found_for_loud: Option<u64>,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Call {
    pub time: String,
    pub service: String,
    pub ecscf: Option<String>,
    pub outcome: String,
    pub status: Option<u16>,
    pub after_ms: Option<u64>,
    pub reason: Option<String>,
    /// Only for those who have the token.
    pub caller: Option<Caller>,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Caller {
    pub name: Option<String>,
    pub from: Option<String>,
    pub asserted: Vec<String>,
    pub source: String,
    pub call_id: String,
}
