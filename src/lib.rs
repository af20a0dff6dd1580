//! A SIP edge with one promise: an emergency call gets through, at once, whatever else is arriving.
//!
//! The product is the `sosedge` binary. As a library this crate offers two of its parts: the zero-copy
//! parser in [`sip`], and the classifier in [`emergency`].

// The Ethernet stack is built and tested either way, but only the DPDK driver puts all of it to work.
#![cfg_attr(not(feature = "dpdk"), expect(dead_code))]

pub mod emergency;
pub mod sip;

// Without it most of the crate is unreachable, and so needs no instrumenting.
#[cfg(not(fuzzing))]
#[doc(hidden)]
pub mod cli;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
#[cfg(not(fuzzing))]
#[doc(hidden)]
pub mod shedding;

mod admin;
mod capture;
mod classify;
mod cluster;
mod config;
mod contain;
mod control;
mod diameter;
mod ecscf;
mod edge;
mod flood;
mod flow;
mod location;
mod lrf;
mod names;
mod net;
mod pipeline;
mod port;
mod seal;
#[cfg(test)]
mod sim;
mod simd;
#[cfg(test)]
#[path = "../tests/lab/skip.rs"]
mod skip;
mod store;
mod telemetry;
mod text;
mod time;
mod transaction;
mod ue;
mod worker;
mod xml;
