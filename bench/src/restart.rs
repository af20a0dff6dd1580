//! A crash with a million registrations: how soon calls go through again, and what comes back.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use crate::edge::{Edge, Wire};
use crate::lab::Lab;
use crate::table::{Mark, Table};
use crate::{Result, memif};

const PHONES: u32 = 1_000_000;
const PATIENCE: Duration = Duration::from_secs(120);
const INVITE: &str = "INVITE urn:service:sos SIP/2.0\r\nVia: SIP/2.0/UDP 198.18.0.2:5080;branch=z9hG4bK1\r\n\
                      From: <sip:a@ims.example>;tag=1\r\nTo: <urn:service:sos>\r\nCall-ID: 1\r\nCSeq: 1 INVITE\r\n\r\n";

pub fn after_a_crash(lab: &Lab, table: &mut Table) -> Result {
    let mut edge = Edge::start(lab, Wire::Memif, "")?;
    let registered = memif::register(lab, &edge, PHONES)?;
    // The store may have fallen so far behind that it writes everything again.
    let mut quiet_since = Instant::now();
    wait_until(|| {
        if edge.metric("store_waiting")? > 0.0 {
            quiet_since = Instant::now();
        }
        Ok(quiet_since.elapsed() > Duration::from_secs(1))
    })?;

    let start = Instant::now();
    edge.process.signal(Signal::SIGKILL)?;
    edge.process.stop();
    let edge = Edge::restart(lab, Wire::Tap, "sip.probe_interval = 0")?;
    let (phone, ecscf) = (UdpSocket::bind("198.18.0.2:0")?, UdpSocket::bind("198.18.0.2:5080")?);
    ecscf.set_read_timeout(Some(Duration::from_millis(10)))?;
    wait_until(|| Ok(phone.send_to(INVITE.as_bytes(), "198.18.0.1:5060").and(ecscf.recv(&mut [0])).is_ok()))?;
    table.note(
        "restart: seconds to the first emergency call",
        start.elapsed().as_secs_f64(),
        Mark::Under(2.0),
    );
    wait_until(|| Ok(edge.metric("store_caught_up")? == 1.0))?;
    table.note("restart: seconds to load a million registrations", start.elapsed().as_secs_f64(), Mark::None);
    std::thread::sleep(Duration::from_millis(100));
    table.note(
        "restart: % of them back",
        100.0 * edge.metric("registrations{")? / registered,
        Mark::AtLeast(100.0),
    );
    Ok(())
}

fn wait_until(mut holds: impl FnMut() -> Result<bool>) -> Result {
    let start = Instant::now();
    while !holds()? {
        if start.elapsed() > PATIENCE {
            return Err("the edge has not recovered".into());
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}
