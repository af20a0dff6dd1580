//! TCP between Linux and the companion's kernel.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::*;
use crate::net::tcp::{self, Segment};

fn listen(lab: &Lab, phone: &str) -> Socket {
    let address = SocketAddr::from(from(phone).destination);
    let listener = lab.rig.network.stack(0).unwrap().socket(Domain::for_address(address)).unwrap();
    listener.bind(&address.into()).and_then(|()| listener.listen(64)).unwrap();
    listener
}

/// Connects from `phone` and exchanges a message each way, calling `meanwhile` at each turn.
#[track_caller]
fn converse(lab: &mut Lab, listener: &Socket, phone: &str, mut meanwhile: impl FnMut(&mut Lab)) {
    let (own, edge) = (SocketAddr::from(endpoint(phone)), SocketAddr::from(from(phone).destination));
    let caller = Socket::new(Domain::for_address(own), Type::STREAM.nonblocking(), None).unwrap();
    caller.bind(&own.into()).unwrap();
    assert_eq!(caller.connect(&edge.into()).unwrap_err().raw_os_error(), Some(libc::EINPROGRESS));
    let mut accepted = None;
    lab.until(|lab| {
        meanwhile(lab);
        accepted = listener.accept().ok();
        accepted.is_some()
    });
    let ends = [caller, accepted.unwrap().0].map(TcpStream::from);
    let invite = message(SOS, 5000);
    for (mut writer, mut reader) in [(&ends[0], &ends[1]), (&ends[1], &ends[0])] {
        let mut read = Vec::new();
        reader.set_nonblocking(true).unwrap();
        writer.write_all(&invite).unwrap();
        lab.until(|lab| {
            meanwhile(lab);
            reader.read_to_end(&mut read).is_err() && read == invite
        });
    }
}

fn syn(source: [u8; 4], port: u16) -> Vec<u8> {
    let Envelope { link, destination, .. } = from(PHONE);
    let source = Endpoint { ip: Ip::v4(source), port };
    Segment { source, destination, flags: tcp::SYN, ..Segment::default() }.to_frame(&link)
}

#[test]
fn linux_converses_with_a_socket_of_the_companion_and_the_thread_stays_at_home() {
    let Some(mut lab) = Lab::new("vlan = 30") else { return };
    for phone in [PHONE, PHONE6] {
        let listener = listen(&lab, phone);
        converse(&mut lab, &listener, phone, |_| ());
    }
    assert!(ip("-brief link").contains("wire"));
}

#[test]
fn a_caller_connects_by_a_cookie_while_forged_syns_fill_the_backlog() {
    let Some(mut lab) = Lab::new("") else { return };
    let (listener, mut port) = (listen(&lab, PHONE), 0_u16);
    let mut flood = |lab: &mut Lab| {
        port = port % 60_000 + 1;
        lab.rig.nic().arriving.extend((0..=255).map(|host| syn([100, 64, 0, host], port)));
    };
    lab.until(|lab| {
        flood(lab);
        lab.sent.len() > 1000
    });
    converse(&mut lab, &listener, PHONE, flood);
}

#[test]
fn forged_neighbours_are_asked_for_but_never_answered() {
    let Some(mut lab) = Lab::new("") else { return };
    let (listener, mut hosts) = (listen(&lab, PHONE), (0x100..0xff00_u16).cycle());
    // It has our MAC already, so it does not make itself known by asking.
    ip("address add 198.18.0.9/24 dev wire");
    ip("neighbour add 198.18.0.1 dev wire lladdr 02:00:00:00:00:01");
    converse(&mut lab, &listener, "198.18.0.9:5062", |_| ());

    let (start, before) = (Instant::now(), lab.rig.counters.to_companion.get());
    let mut flood = |lab: &mut Lab| {
        let forged = hosts.by_ref().take(50).map(|host| syn([198, 18, (host >> 8) as u8, host as u8], 5062));
        lab.rig.nic().arriving.extend(forged);
    };
    lab.until(|lab| {
        flood(lab);
        lab.rig.dropped(DropReason::NoRoute) > 300
    });
    let admitted = lab.rig.counters.to_companion.get() - before;
    assert!((admitted as f64) < 300.0 + 200.0 * start.elapsed().as_secs_f64(), "{admitted}");
    converse(&mut lab, &listener, "198.18.0.9:5064", &mut flood);
    converse(&mut lab, &listener, PHONE, &mut flood);
}
