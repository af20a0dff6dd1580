//! The limits of Rx at ten times their size.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::*;
use crate::diameter::{Dial, Stream};

const BACKLOG: usize = 256 << 10;

/// The connection to a PCRF, which takes no bytes while that is frozen.
#[derive(Clone, Default)]
struct Pipe {
    pcrf: Pcrf,
    most_unsent: Arc<AtomicUsize>,
    written: Arc<AtomicUsize>,
}

impl Read for Pipe {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.pcrf.read(buffer)
    }
}

impl Write for Pipe {
    fn write(&mut self, unsent: &[u8]) -> io::Result<usize> {
        self.most_unsent.fetch_max(unsent.len(), Relaxed);
        if self.pcrf.state().mood == Mood::Frozen {
            return Err(ErrorKind::WouldBlock.into());
        }
        self.written.fetch_add(unsent.len(), Relaxed);
        self.pcrf.write(unsent)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Dial for Pipe {
    fn dial(&mut self, address: SocketAddr) -> io::Result<(Box<dyn Stream>, IpAddr)> {
        let (_, local) = [self.pcrf.clone(), Pcrf::default()].dial(address)?;
        Ok((Box::new(self.clone()), local))
    }
}

fn clogged() -> (Sim, Pipe) {
    let (mut sim, pipe) = (Sim::new(ONE), Pipe::default());
    sim.control.dial_with(pipe.clone());
    sim.advance(ms(10));
    pipe.pcrf.becomes(Mood::Frozen);
    (sim, pipe)
}

#[test]
fn ten_times_the_requests_for_a_pcrf_that_does_not_read() {
    const CALLS: u64 = 1500;
    let ((mut sim, pipe), offer) = (clogged(), format!("{OFFER}a=fmtp:97 {}\r\n", "x".repeat(1500)));
    sim.answer_at(ECSCF, |invite| vec![invite.respond(180)]);
    for number in 0..CALLS {
        let source = phone(number);
        sim.inject(source.parse().unwrap(), Sip::invite(SOS, &source).with_sdp(&offer).bytes);
        sim.advance(ms(1) / 2);
    }
    sim.advance(ms(500));
    assert!((0..CALLS).all(|number| sim.seen(&phone(number)).contains(&"180".into())));
    let most = pipe.most_unsent.load(Relaxed);
    assert!((BACKLOG..BACKLOG + 4096).contains(&most), "{most}");

    pipe.pcrf.becomes(Mood::Well);
    sim.advance(ms(1000));
    assert_eq!(pipe.pcrf.sessions().len() as u64, CALLS);
    assert!(pipe.written.load(Relaxed) >= 10 * BACKLOG, "{:?}", pipe.written);
}

#[test]
fn ten_times_the_answers_for_a_pcrf_that_does_not_read() {
    let ((mut sim, pipe), echoed) = (clogged(), "x".repeat(1024));
    for _ in 0..10 * 4 * BACKLOG / echoed.len() {
        pipe.pcrf.state().ask(DEVICE_WATCHDOG, &echoed, &Writer::default());
    }
    sim.advance(ms(5000));
    let most = pipe.most_unsent.load(Relaxed);
    assert!((4 * BACKLOG..4 * BACKLOG + 4096).contains(&most), "{most}");
    assert_eq!(pipe.pcrf.state().connections, 2);

    pipe.pcrf.becomes(Mood::Well);
    sim.advance(ms(3000));
    sim.talk();
    assert_eq!(pipe.pcrf.sessions().len(), 1);
}

#[test]
fn ten_times_the_psaps_that_answer_a_call_on_rx() {
    let (mut sim, [pcrf, _]) = start(ONE);
    let (invite, first) = sim.talk();
    let answer = |number| invite.respond(200).replace("tag=callee", &format!("tag=other{number}"));
    let others: Vec<_> = (1..80).map(|number| sim.pass(ECSCF, &answer(number), PHONE)).collect();
    sim.hang_up(&first);
    others[..6].iter().for_each(|ok| sim.hang_up(ok));
    assert_eq!(pcrf.sessions().len(), 1);
    // The eighth is the last that is followed.
    sim.hang_up(&others[6]);
    assert_eq!(pcrf.sessions(), NOTHING);
    others[7..].iter().for_each(|ok| sim.hang_up(ok));
}
