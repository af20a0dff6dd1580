//! One of the tester's connections.

use std::io::{self, ErrorKind, Read, Write};

use mio::net::TcpStream;
use rustls::ClientConnection;

use super::Ends;
use crate::net::Endpoint;
use crate::sip::{Frame, Framer};

const LONGEST: usize = 1 << 17;

pub struct Connection {
    pub socket: TcpStream,
    pub ends: Ends,
    pub tls: Option<Box<ClientConnection>>,
    pub unsent: Vec<u8>,
    /// The start of a message.
    pub unread: Vec<u8>,
    pub framer: Framer,
    pub accepted: bool,
    /// What comes on it is thrown away.
    pub of_flood: bool,
    /// It has been counted as opened.
    pub counted: bool,
}

impl Connection {
    pub fn new(socket: TcpStream, ends: Ends, tls: Option<Box<ClientConnection>>) -> Self {
        let (unsent, unread, framer) = Default::default();
        Self { socket, ends, tls, unsent, unread, framer, accepted: false, of_flood: false, counted: false }
    }

    /// Writes what the socket takes.
    pub fn flush(&mut self) -> io::Result<()> {
        let Self { socket, tls, unsent, .. } = self;
        until_blocked(|| match tls {
            Some(tls) => {
                unsent.drain(..tls.writer().write(unsent)?);
                Ok(tls.wants_write() && tls.write_tls(socket)? > 0)
            }
            None if unsent.is_empty() => Ok(false),
            None => Ok(unsent.drain(..socket.write(unsent)?).len() > 0),
        })
    }

    /// Shows `take` each message that has come. The end of the connection is an error.
    pub fn read(
        &mut self,
        buffer: &mut [u8],
        take: &mut dyn FnMut(Endpoint, Endpoint, &[u8]),
    ) -> io::Result<()> {
        until_blocked(|| {
            match self.read_some(buffer)? {
                0 => return Err(ErrorKind::UnexpectedEof.into()),
                _ if self.of_flood => {}
                len => self.unread.extend_from_slice(&buffer[..len]),
            }
            let mut done = 0;
            loop {
                done += match self.framer.next(&self.unread[done..], LONGEST) {
                    Frame::Gap { len, .. } => len,
                    Frame::Message { len } => {
                        take(self.ends.1, self.ends.0, &self.unread[done..][..len]);
                        len
                    }
                    Frame::Incomplete => break,
                    Frame::Broken { .. } => return Err(ErrorKind::InvalidData.into()),
                };
            }
            self.unread.drain(..done);
            Ok(true)
        })
    }

    fn read_some(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(tls) = &mut self.tls else { return self.socket.read(buffer) };
        loop {
            match tls.reader().read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => tls.read_tls(&mut self.socket)?,
                outcome => return outcome,
            };
            tls.process_new_packets().map_err(io::Error::other)?;
        }
    }

    /// Sends what is left, as far as the socket takes it at once.
    pub fn say_goodbye(&mut self) {
        let _ = self.flush();
        if let Some(tls) = &mut self.tls {
            tls.send_close_notify();
            let _ = self.flush();
        }
    }
}

/// Repeats `step` while it says that there is more to do, and the socket is ready.
fn until_blocked(mut step: impl FnMut() -> io::Result<bool>) -> io::Result<()> {
    loop {
        match step() {
            Ok(true) => {}
            Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
            Ok(false) | Err(_) => return Ok(()),
        }
    }
}
