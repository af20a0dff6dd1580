//! Speaks rtnetlink about one interface, in the namespace of the thread that opened it.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::{AsFd, BorrowedFd};

use ipnet::IpNet;
use rtnetlink::packet_core::{
    NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_REPLACE, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
};
use rtnetlink::packet_route::address::AddressHeaderFlags;
use rtnetlink::packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use rtnetlink::packet_route::route::{
    RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteType, RouteVia,
};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use rtnetlink::sys::{Socket, protocols::NETLINK_ROUTE};
use rtnetlink::{AddressMessageBuilder, LinkUnspec, RouteMessageBuilder};

use super::table::{Neighbor, Routes, State, Way};
use crate::net::{Ip, Mac};

const LOOPBACK: u32 = 1;
const WRITE: u16 = NLM_F_ACK | NLM_F_CREATE | NLM_F_REPLACE;
/// The kernel puts no more than 32 KiB into one datagram.
const BUFFER_LEN: usize = 1 << 16;

pub enum Event {
    /// A neighbour's MAC is known, or its resolution has failed.
    Neighbor(Ip, Option<Neighbor>),
    RoutesChanged,
    /// The kernel had more to tell than the socket holds.
    Overrun,
}

pub struct Netlink {
    interface: u32,
    requests: Socket,
    events: Socket,
    buffer: Vec<u8>,
}

impl Netlink {
    pub fn open(interface: u32) -> io::Result<Self> {
        let (requests, mut events) = (Socket::new(NETLINK_ROUTE)?, Socket::new(NETLINK_ROUTE)?);
        events.bind_auto()?;
        events.set_non_blocking(true)?;
        for group in [libc::RTNLGRP_NEIGH, libc::RTNLGRP_IPV4_ROUTE, libc::RTNLGRP_IPV6_ROUTE] {
            events.add_membership(group)?;
        }
        Ok(Self { interface, requests, events, buffer: Vec::with_capacity(BUFFER_LEN) })
    }

    /// Readable when there are [`Self::events`].
    pub fn as_fd(&self) -> BorrowedFd<'_> {
        self.events.as_fd()
    }

    pub fn bring_up(&mut self) -> io::Result<()> {
        let up = |index| Message::SetLink(LinkUnspec::new_with_index(index).up().build());
        [LOOPBACK, self.interface]
            .into_iter()
            .try_for_each(|index| self.request(up(index), NLM_F_ACK).map(drop))
    }

    pub fn add_address(&mut self, own: IpNet) -> io::Result<()> {
        let mut message = match own.addr() {
            IpAddr::V4(ip) => AddressMessageBuilder::<Ipv4Addr>::new().address(ip, own.prefix_len()).build(),
            IpAddr::V6(ip) => AddressMessageBuilder::<Ipv6Addr>::new().address(ip, own.prefix_len()).build(),
        };
        message.header.index = self.interface;
        message.header.flags = AddressHeaderFlags::Nodad;
        self.request(Message::NewAddress(message), WRITE).map(drop)
    }

    pub fn add_default_route(&mut self, gateway: IpAddr, metric: u32) -> io::Result<()> {
        let mut message = match gateway {
            IpAddr::V4(ip) => RouteMessageBuilder::<Ipv4Addr>::new().gateway(ip).build(),
            IpAddr::V6(ip) => RouteMessageBuilder::<Ipv6Addr>::new().gateway(ip).build(),
        };
        message.attributes.extend([RouteAttribute::Oif(self.interface), RouteAttribute::Priority(metric)]);
        self.request(Message::NewRoute(message), WRITE).map(drop)
    }

    pub fn add_static_neighbor(&mut self, ip: Ip, mac: Mac) -> io::Result<()> {
        let mut message = self.about(ip);
        message.header.state = NeighbourState::Permanent;
        message.attributes.push(NeighbourAttribute::LinkLayerAddress(mac.0.into()));
        self.request(Message::NewNeighbour(message), WRITE).map(drop)
    }

    /// Has the kernel resolve or confirm a neighbour as if it had a packet for it, and keep the entry until
    /// [`Self::delete_neighbor`]. Such entries do not count against `gc_thresh3`, a limit of 1,024 that all
    /// namespaces share with the host.
    pub fn use_neighbor(&mut self, ip: Ip) -> io::Result<()> {
        let mut message = self.about(ip);
        message.header.flags = NeighbourFlags::Use | NeighbourFlags::ExtLearned;
        self.request(Message::NewNeighbour(message), WRITE).map(drop)
    }

    pub fn delete_neighbor(&mut self, ip: Ip) -> io::Result<()> {
        self.request(Message::DelNeighbour(self.about(ip)), NLM_F_ACK).map(drop)
    }

    pub fn neighbors(&mut self) -> io::Result<Vec<Event>> {
        let messages = self.request(Message::GetNeighbour(NeighbourMessage::default()), NLM_F_DUMP)?;
        Ok(messages.into_iter().filter_map(|message| self.event(message)).collect())
    }

    /// The main table.
    pub fn routes(&mut self) -> io::Result<Routes> {
        let mut ways = Vec::new();
        for message in self.request(Message::GetRoute(RouteMessage::default()), NLM_F_DUMP)? {
            if let Message::NewRoute(route) = message
                && route.header.table == RouteHeader::RT_TABLE_MAIN
            {
                self.read_route(&route, &mut ways);
            }
        }
        ways.sort_by_key(|&(metric, ..)| metric);
        Ok(ways.into_iter().map(|(_, prefix, way)| (prefix, way)).collect())
    }

    /// What the kernel has told next, or `None` if it has no more to tell.
    pub fn events(&mut self) -> Option<Vec<Event>> {
        match receive(&self.events, &mut self.buffer) {
            Ok(payloads) => Some(
                payloads
                    .into_iter()
                    .filter_map(|payload| match payload {
                        NetlinkPayload::InnerMessage(message) => self.event(message),
                        _ => None,
                    })
                    .collect(),
            ),
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => Some(vec![Event::Overrun]),
            Err(_) => None,
        }
    }

    fn event(&self, message: Message) -> Option<Event> {
        let (message, state) = match message {
            Message::NewRoute(_) | Message::DelRoute(_) => return Some(Event::RoutesChanged),
            Message::DelNeighbour(message) => (message, None),
            Message::NewNeighbour(message) => match message.header.state {
                NeighbourState::None | NeighbourState::Incomplete | NeighbourState::Noarp => return None,
                NeighbourState::Failed => (message, None),
                NeighbourState::Permanent => (message, Some(State::Static)),
                _ => (message, Some(State::Learned)),
            },
            _ => return None,
        };
        let (mut ip, mut mac) = (None, None);
        for attribute in message.attributes {
            match attribute {
                NeighbourAttribute::Destination(NeighbourAddress::Inet(it)) => ip = Some(Ip::v4(it.octets())),
                NeighbourAttribute::Destination(NeighbourAddress::Inet6(it)) => {
                    ip = Some(Ip::v6(it.octets()))
                }
                NeighbourAttribute::LinkLayerAddress(octets) => mac = octets.try_into().ok().map(Mac),
                _ => {}
            }
        }
        let ip = ip.filter(|_| message.header.ifindex == self.interface)?;
        Some(Event::Neighbor(ip, mac.zip(state).map(|(mac, state)| Neighbor { mac, state })))
    }

    /// Adds a route's ways over our interface, each with its metric and prefix.
    fn read_route(&self, route: &RouteMessage, ways: &mut Vec<(u32, IpNet, Way)>) {
        let mut destination = match route.header.address_family {
            AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
            AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
            _ => return,
        };
        let (mut metric, mut paths) = (0, Vec::new());
        for attribute in &route.attributes {
            match attribute {
                RouteAttribute::Destination(RouteAddress::Inet(ip)) => destination = IpAddr::from(*ip),
                RouteAttribute::Destination(RouteAddress::Inet6(ip)) => destination = IpAddr::from(*ip),
                RouteAttribute::Priority(priority) => metric = *priority,
                RouteAttribute::Oif(index) => paths.push((*index, &route.attributes)),
                RouteAttribute::MultiPath(hops) => {
                    paths.extend(hops.iter().map(|hop| (hop.interface_index, &hop.attributes)));
                }
                _ => {}
            }
        }
        let Ok(prefix) = IpNet::new(destination, route.header.destination_prefix_length) else { return };
        if route.header.kind != RouteType::Unicast {
            return ways.push((metric, prefix, Way::Nowhere));
        }
        for (_, attributes) in paths.into_iter().filter(|(index, _)| *index == self.interface) {
            ways.push((
                metric,
                prefix,
                attributes.iter().find_map(gateway).map_or(Way::OnLink, Way::Gateway),
            ));
        }
    }

    fn about(&self, neighbor: Ip) -> NeighbourMessage {
        let (family, address) = match neighbor.into() {
            IpAddr::V4(ip) => (AddressFamily::Inet, NeighbourAddress::Inet(ip)),
            IpAddr::V6(ip) => (AddressFamily::Inet6, NeighbourAddress::Inet6(ip)),
        };
        let mut message = NeighbourMessage::default();
        (message.header.family, message.header.ifindex) = (family, self.interface);
        message.attributes.push(NeighbourAttribute::Destination(address));
        message
    }

    /// The kernel answers within the call that sends, so this never waits.
    fn request(&mut self, message: Message, flags: u16) -> io::Result<Vec<Message>> {
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | flags;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.requests.send(&bytes, 0)?;
        let mut answers = Vec::new();
        loop {
            for payload in receive(&self.requests, &mut self.buffer)? {
                match payload {
                    NetlinkPayload::InnerMessage(answer) => answers.push(answer),
                    NetlinkPayload::Error(error) if error.code.is_some() => return Err(error.to_io()),
                    _ => return Ok(answers),
                }
            }
        }
    }
}

fn gateway(attribute: &RouteAttribute) -> Option<Ip> {
    match attribute {
        RouteAttribute::Gateway(RouteAddress::Inet(ip)) => Some(Ip::v4(ip.octets())),
        RouteAttribute::Gateway(RouteAddress::Inet6(ip)) | RouteAttribute::Via(RouteVia::Inet6(ip)) => {
            Some(Ip::v6(ip.octets()))
        }
        _ => None,
    }
}

/// The messages of one datagram, without those that cannot be read.
fn receive(socket: &Socket, buffer: &mut Vec<u8>) -> io::Result<Vec<NetlinkPayload<Message>>> {
    buffer.clear();
    socket.recv(buffer, libc::MSG_DONTWAIT)?;
    let (mut rest, mut payloads) = (&buffer[..], Vec::new());
    while let Some(len) =
        rest.first_chunk().map(|len| u32::from_ne_bytes(*len) as usize).filter(|len| *len > 0)
    {
        payloads.extend(NetlinkMessage::deserialize(rest).map(|message| message.payload));
        rest = rest.get(len.next_multiple_of(4)..).unwrap_or_default();
    }
    Ok(payloads)
}
