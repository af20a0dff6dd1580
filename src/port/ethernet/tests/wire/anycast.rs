//! Anycast addresses, which the router reaches by way of the port's own.

use super::*;
use crate::port::anycast::Announcer;
use crate::port::stream::Stacks;

const KEYS: &str = "anycast = ['192.0.2.1', '2001:db8:a::1']";
const SHARED: [&str; 2] = ["192.0.2.1:5060", "[2001:db8:a::1]:5060"];

fn lab() -> Option<Lab> {
    let lab = Lab::new(KEYS)?;
    ip("route add 192.0.2.1 via 198.18.0.1");
    ip("route add 2001:db8:a::1 via fd00:5060::1");
    Some(lab)
}

#[test]
fn the_kernel_sends_from_an_anycast_address_hears_its_errors_and_keeps_it_out_of_arp() {
    let Some(mut lab) = lab() else { return };
    ip("address add 198.18.0.9/24 dev wire");
    for (remote, shared) in ["198.18.0.9:5060", "[fd00:5060::9]:5060"].into_iter().zip(SHARED) {
        let socket = bind(remote);
        lab.rig.port.send(flow(remote), SOS, Urgency::Emergency).unwrap();
        lab.until(|_| socket.peek(&mut []).is_ok());
        assert_eq!(Endpoint::from(socket.recv_from(&mut []).unwrap().1), endpoint(shared));
        socket.send_to(CALL, shared).unwrap();
        lab.until(|lab| lab.seen.contains(&seen(remote, CALL)));

        drop(socket);
        lab.rig.port.send(flow(remote), SOS, Urgency::Emergency).unwrap();
        lab.until(|lab| lab.pipeline.unreachable.lock().unwrap().contains(&endpoint(remote)));
    }
    assert!(lab.rig.counters.via_kernel.get() >= 2);
    let frames = lab.sent.iter().map(|bytes| ethernet::Frame::parse(bytes).unwrap());
    let arps = frames.filter(|frame| frame.ethertype == ethernet::ARP);
    let senders: Vec<_> = arps.map(|frame| arp::Packet::parse(frame.payload).unwrap().sender).collect();
    assert!(!senders.is_empty() && !senders.contains(&endpoint(SHARED[0]).ip), "{senders:?}");
}

#[test]
fn an_anycast_address_takes_connections_whether_it_is_announced_or_not() {
    let Some(mut lab) = lab() else { return };
    let stack = lab.rig.network.stack(0).unwrap();
    let mut announcer = Announcer::new(&config(KEYS), Stacks::Companions(vec![Some(stack.clone())]));
    let listeners = SHARED.map(|shared| {
        let address = SocketAddr::from(endpoint(shared));
        let socket = stack.socket(Domain::for_address(address)).unwrap();
        socket.bind(&address.into()).and_then(|()| socket.listen(8)).unwrap();
        (socket, address)
    });
    for ready in [false, true, false, true] {
        announcer.set_ready(ready);
        let shown = stack.visit(|| Ok(ip("-brief address"))).unwrap();
        let announced = shown.lines().find(|line| line.starts_with("sos-anycast0 "));
        let has_both = |line: &str| line.contains(" 192.0.2.1/32") && line.contains(" 2001:db8:a::1/128");
        assert_eq!(announced.map(has_both), ready.then_some(true), "{shown}");
        for (listener, address) in &listeners {
            let caller =
                Socket::new(Domain::for_address(*address), Type::STREAM.nonblocking(), None).unwrap();
            assert_eq!(
                caller.connect(&(*address).into()).unwrap_err().raw_os_error(),
                Some(libc::EINPROGRESS)
            );
            lab.until(|_| listener.accept().is_ok());
        }
    }
}

#[test]
fn a_frame_for_another_nodes_mac_is_left_to_that_node() {
    let network = Network::without_companions(
        &config(KEYS),
        &[Attachment { nic: 0, mac: OUR_MAC }],
        Arc::<Pipeline>::default(),
    );
    let mut rig = Rig::over(network);
    for len in [100, 2000, 4000] {
        for (mac, taken) in [(OUR_MAC, 1), (Mac([2, 0, 0, 0, 0, 9]), 0)] {
            let mut envelope = Envelope { destination: endpoint(SHARED[0]), ..from(PHONE) };
            envelope.link.destination = mac;
            assert_eq!(rig.receive(frames(&envelope, &message(SOS, len), 1500)).len(), taken);
        }
    }
}
