//! What the control thread keeps in the store, each kind as JSON of a fixed version.
//!
//! Tables count [`Time`] from the start of the run. The store has milliseconds since 1970.

pub mod binding;
pub mod call;
pub mod epoch;
pub mod set;

use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::post::Post;
use crate::pipeline::Flow;
use crate::sip::Transport;
use crate::store::Kind;
use crate::time::{Time, since_1970};

/// The digest of a flow or a user that has called for help. Only its expiry counts.
pub const CALLBACK: Kind = "callback/1";

/// In the order in which they are loaded.
pub const KINDS: [Kind; 6] =
    [epoch::KIND, call::KIND, binding::KINDS[1], CALLBACK, set::KIND, binding::KINDS[0]];

/// Longer than any registration, and short enough to add to a [`Time`].
const FURTHEST: Duration = Duration::from_secs(u32::MAX as u64 / 2);

impl Post<'_> {
    fn millis(&self, time: Time) -> u64 {
        let wall = since_1970(self.wall);
        (wall + (time - self.cx.now)).saturating_sub(self.cx.now - time).as_millis() as u64
    }

    /// What lies before this run becomes its start.
    fn time(&self, millis: u64) -> Time {
        let (now, then) = (Duration::from_millis(self.millis(self.cx.now)), Duration::from_millis(millis));
        let since_start = (self.cx.now - Time::default()) + then.saturating_sub(now).min(FURTHEST);
        Time::default() + since_start.saturating_sub(now.saturating_sub(then))
    }

    /// As a row has it.
    pub fn expiry(&self, time: Time) -> u64 {
        self.millis(time).div_ceil(1000)
    }

    pub fn seconds_until(&self, expiry: u64) -> u32 {
        (self.time(expiry.saturating_mul(1000)) - self.cx.now).as_secs() as u32
    }
}

/// A listener's place, a transport and the other end.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct StoredFlow(u8, Transport, SocketAddr);

impl From<Flow> for StoredFlow {
    fn from(flow: Flow) -> Self {
        Self(flow.listener, flow.transport, flow.remote.into())
    }
}

impl From<StoredFlow> for Flow {
    fn from(StoredFlow(listener, transport, remote): StoredFlow) -> Self {
        Self { listener, transport, remote: remote.into() }
    }
}

/// A row's key for something on a flow: our end, port and address, and then `name`.
fn key(flow: Flow, name: u64) -> Vec<u8> {
    [&[flow.end()][..], &flow.remote.port.to_be_bytes(), &flow.remote.ip.octets(), &name.to_be_bytes()]
        .concat()
}

/// None also if this node has no such listener.
fn parse_key(post: &Post<'_>, key: &[u8]) -> Option<(Flow, u64)> {
    let (&[end, high, low, ip @ ..], name) = key.split_first_chunk::<19>()?;
    let remote = crate::net::Endpoint { ip: crate::net::Ip::v6(ip), port: u16::from_be_bytes([high, low]) };
    let flow = Flow::from_end(end, remote)?;
    let own = post.cx.policy.listeners.get(usize::from(flow.listener))?.config.address;
    (own.is_ipv4() == remote.ip.is_v4()).then_some((flow, u64::from_be_bytes(name.try_into().ok()?)))
}

/// One character for each byte, since SIP's text need not be UTF-8.
fn text(bytes: &[u8]) -> String {
    bytes.iter().copied().map(char::from).collect()
}

fn bytes(text: &str) -> Vec<u8> {
    text.chars().map(|character| character as u8).collect()
}
