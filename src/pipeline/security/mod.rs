//! IMS IPsec (TS 33.203): what phones and the edge agree on, and the SAs that come of it.
//!
//! A message that came inside ESP has a protected flow with the phone's client port, which tells its set of
//! SAs. That port changes with each authentication, so whatever lasts holds the phone's canonical flow.

mod lease;
pub mod mechanism;
mod secrets;
mod set;
mod table;

pub use lease::{Lease, node_of, spi_of};
pub use mechanism::{Inlet, Mechanism};
pub use secrets::{blank_keys, find_keys, keys_in};
pub use set::{LAST_WORDS, Role, Set, Stage, Terms};
pub use table::{Associations, MOST_OFFERED, Neighbours};
