//! Triage, rings, policing, tokens and forwarding. No I/O and no clock: both come in as arguments.

mod io;

pub use io::{BURST, Datagram, Egress, Flow, Urgency};
