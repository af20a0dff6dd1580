//! Puts a UDP payload into one Ethernet frame, or into as many as the MTU demands.

use zerocopy::IntoBytes;

use super::{Endpoint, ethernet, ip, put, udp};

/// The addresses of a datagram. Both endpoints are of one family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Envelope {
    pub link: ethernet::Header,
    pub source: Endpoint,
    pub destination: Endpoint,
    /// Tells this datagram's fragments from those of others.
    pub id: u32,
}

/// One frame of a datagram, ready to be written.
pub struct Piece<'a> {
    link: &'a ethernet::Header,
    ip: ip::Header,
    udp: Option<udp::Wire>,
    data: &'a [u8],
}

impl Envelope {
    /// The longest payload that the length fields can describe.
    #[inline(always)]
    pub fn max_payload(&self) -> usize {
        let counted_header = if self.destination.ip.is_v4() { self.ip_header_len() } else { 0 };
        usize::from(u16::MAX) - counted_header - udp::HEADER_LEN
    }

    /// The length of the IP header of an unfragmented datagram.
    #[inline(always)]
    pub fn ip_header_len(&self) -> usize {
        self.ip_header(0, false).wire_len()
    }

    /// Whether `payload` needs no fragments.
    #[inline(always)]
    pub fn fits(&self, payload: &[u8], mtu: usize) -> bool {
        self.ip_header_len() + udp::HEADER_LEN + payload.len() <= mtu
    }

    /// The datagram as one frame.
    #[inline(always)]
    pub fn whole<'a>(&'a self, payload: &'a [u8]) -> Piece<'a> {
        let ip = self.ip_header(0, false);
        let mut udp = self.udp_header(payload);
        let sum = ip.pseudo_sum(udp.len.get()).with_header(udp.as_bytes()).with(payload);
        udp.checksum = match sum.finish() {
            // Zero would mean that there is no checksum.
            [0, 0] => [0xff, 0xff],
            checksum => checksum,
        };
        Piece { link: &self.link, ip, udp: Some(udp), data: payload }
    }

    /// The datagram as one frame, for a device that adds the rest to the sum of the pseudo-header.
    #[inline(always)]
    pub fn offloaded<'a>(&'a self, payload: &'a [u8]) -> Piece<'a> {
        let ip = self.ip_header(0, false);
        let mut udp = self.udp_header(payload);
        udp.checksum = ip.pseudo_sum(udp.len.get()).finish().map(|byte| !byte);
        Piece { link: &self.link, ip, udp: Some(udp), data: payload }
    }

    /// The datagram in order, in packets of at most `mtu` bytes, which is 68 or more.
    pub fn pieces<'a>(&'a self, payload: &'a [u8], mtu: usize) -> impl Iterator<Item = Piece<'a>> {
        let len = udp::HEADER_LEN + payload.len();
        let step =
            if self.fits(payload, mtu) { len } else { (mtu - self.ip_header(0, true).wire_len()) & !7 };
        let mut udp = self.whole(payload).udp;
        (0..len).step_by(step).map(move |start| {
            let end = len.min(start + step);
            let data = &payload[start.saturating_sub(udp::HEADER_LEN)..end - udp::HEADER_LEN];
            Piece { link: &self.link, ip: self.ip_header(start as u16, end < len), udp: udp.take(), data }
        })
    }

    /// The UDP header with its checksum, for a datagram that travels inside another protocol.
    pub fn inner_header(&self, payload: &[u8]) -> [u8; udp::HEADER_LEN] {
        self.whole(payload).udp.map_or([0; _], |udp| zerocopy::transmute!(udp))
    }

    /// Like [`Self::pieces`], for a whole packet of another protocol. The ports play no part.
    pub fn pieces_of<'a>(
        &'a self,
        protocol: u8,
        packet: &'a [u8],
        mtu: usize,
    ) -> impl Iterator<Item = Piece<'a>> {
        let fits = self.ip_header_len() + packet.len() <= mtu;
        let step = if fits { mtu } else { (mtu - self.ip_header(0, true).wire_len()) & !7 };
        packet.chunks(step).zip((0..).step_by(step)).map(move |(data, start)| {
            let ip = self.ip_header(start as u16, start + data.len() < packet.len());
            Piece { link: &self.link, ip: ip::Header { protocol, ..ip }, udp: None, data }
        })
    }

    #[inline(always)]
    fn ip_header(&self, offset: u16, more: bool) -> ip::Header {
        let part = ip::Part { id: self.id, offset, more };
        ip::Header { source: self.source.ip, destination: self.destination.ip, protocol: ip::UDP, part }
    }

    #[inline(always)]
    fn udp_header(&self, payload: &[u8]) -> udp::Wire {
        udp::Wire {
            source: self.source.port.into(),
            destination: self.destination.port.into(),
            len: ((udp::HEADER_LEN + payload.len()) as u16).into(),
            checksum: [0; 2],
        }
    }
}

impl Piece<'_> {
    #[inline(always)]
    pub fn wire_len(&self) -> usize {
        self.link.wire_len() + self.ip.wire_len() + self.ip_payload_len()
    }

    /// Writes the frame into a buffer of at least [`Self::wire_len`] bytes.
    #[inline(always)]
    pub fn emit(&self, frame: &mut [u8]) {
        let mut rest = self.ip.emit(self.link, self.ip_payload_len(), frame);
        if let Some(udp) = &self.udp {
            rest = put(rest, udp.as_bytes());
        }
        put(rest, self.data);
    }

    /// The frame in a buffer of its own.
    pub fn to_vec(&self) -> Vec<u8> {
        let mut frame = vec![0; self.wire_len()];
        self.emit(&mut frame);
        frame
    }

    #[inline(always)]
    fn ip_payload_len(&self) -> usize {
        self.udp.as_ref().map_or(0, |_| udp::HEADER_LEN) + self.data.len()
    }
}
