//! A host that sends and receives single datagrams, through Linux's own IP stack.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use super::wait_for;

pub struct Peer(UdpSocket);

impl Peer {
    pub fn at(address: SocketAddr) -> Self {
        let socket = UdpSocket::bind(address).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        Self(socket)
    }

    pub fn send(&self, target: SocketAddr, payload: &[u8]) {
        self.0.send_to(payload, target).unwrap();
    }

    /// A request with `call_id`, as this host would send it.
    pub fn request(&self, method: &str, uri: &str, call_id: &str, body: &[u8]) -> Vec<u8> {
        let (own, length) = (self.0.local_addr().unwrap(), body.len());
        let head = format!(
            "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP {own};branch=z9hG4bK{call_id};rport\r\n\
             Max-Forwards: 70\r\nFrom: <sip:phone@ims.example>;tag=1\r\nTo: <{uri}>\r\nCall-ID: {call_id}\r\n\
             CSeq: 1 {method}\r\nContact: <sip:phone@{own}>\r\nContent-Type: application/octet-stream\r\n\
             Content-Length: {length}\r\n\r\n"
        );
        [head.as_bytes(), body].concat()
    }

    /// The next datagram that contains `text`.
    #[track_caller]
    pub fn expect(&self, text: &str) -> Vec<u8> {
        wait_for(&format!("a datagram with \"{text}\""), || self.look_for(text))
    }

    /// Reads until a datagram contains `text`, or none comes for a moment.
    pub fn look_for(&self, text: &str) -> Option<Vec<u8>> {
        let mut buffer = vec![0; 65_536];
        loop {
            let len = self.0.recv(&mut buffer).ok()?;
            if memchr::memmem::find(&buffer[..len], text.as_bytes()).is_some() {
                return Some(buffer[..len].to_vec());
            }
        }
    }
}
