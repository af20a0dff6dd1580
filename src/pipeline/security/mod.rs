//! IMS IPsec (TS 33.203): what phones and the edge agree on, and the SAs that come of it.

pub mod mechanism;

pub use mechanism::{Inlet, Mechanism};
