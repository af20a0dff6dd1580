//! The host's own TCP, without ever waiting for it.

use std::io;
use std::net::{IpAddr, SocketAddr};

use mio::net::TcpStream;

use super::{Dial, Stream};

pub struct Tcp;

impl Dial for Tcp {
    fn dial(&mut self, address: SocketAddr) -> io::Result<(Box<dyn Stream>, IpAddr)> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        let local = stream.local_addr()?.ip();
        Ok((Box::new(stream), local))
    }
}
