//! Bytes in and out of one socket, through TLS or not. Nothing here waits.

use std::io::{self, BufRead, ErrorKind, Read, Write};

use mio::net::TcpStream;

use super::output::Output;

/// About what rustls holds during a handshake, and at most for a peer that does not read or finish a record.
const HANDSHAKE_BYTES: usize = 16 << 10;
const MOST_TLS_BYTES: usize = 64 << 10;

pub struct Channel {
    pub socket: TcpStream,
    tls: Option<Box<Tls>>,
}

struct Tls {
    session: rustls::Connection,
    /// Bytes that have gone in since any came out.
    undigested: usize,
}

/// One thread's buffers, so that an idle connection needs none.
pub struct Scratch {
    wire: Box<[u8]>,
    plain: Vec<u8>,
}

impl Scratch {
    pub const LONGEST_READ: usize = 64 << 10;

    pub fn new() -> Self {
        Self { wire: vec![0; Self::LONGEST_READ].into(), plain: Vec::new() }
    }
}

/// What follows the bytes of one read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rest {
    Nothing,
    More,
    End,
}

impl Channel {
    pub fn new(socket: TcpStream) -> Self {
        Self { socket, tls: None }
    }

    pub fn has_tls(&self) -> bool {
        self.tls.is_some()
    }

    pub fn start_tls(&mut self, session: impl Into<rustls::Connection>) {
        self.tls = Some(Box::new(Tls { session: session.into(), undigested: 0 }));
    }

    pub fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.session.is_handshaking())
    }

    /// The memory that TLS holds beyond what an idle session needs.
    pub fn held(&self) -> usize {
        self.tls.as_ref().map_or(0, |tls| {
            tls.undigested.min(MOST_TLS_BYTES)
                + usize::from(tls.session.is_handshaking()) * HANDSHAKE_BYTES
                + usize::from(tls.session.wants_write()) * MOST_TLS_BYTES
        })
    }

    /// Reads once, and up to `most` bytes.
    pub fn read<'a>(&mut self, scratch: &'a mut Scratch, most: usize) -> io::Result<(&'a [u8], Rest)> {
        let (len, mut rest) = match self.socket.read(&mut scratch.wire[..most]) {
            Ok(0) => (0, Rest::End),
            Ok(len) => (len, if len == most { Rest::More } else { Rest::Nothing }),
            Err(error) if error.kind() == ErrorKind::WouldBlock => (0, Rest::Nothing),
            Err(error) => return Err(error),
        };
        let mut wire = &scratch.wire[..len];
        let Some(Tls { session, undigested }) = self.tls.as_deref_mut() else { return Ok((wire, rest)) };
        let was_handshaking = session.is_handshaking();
        scratch.plain.clear();
        while !wire.is_empty() && rest != Rest::End {
            *undigested += session.read_tls(&mut wire)?;
            let state = session.process_new_packets().map_err(|error| {
                // The alert that tells the peer why.
                let _ = session.write_tls(&mut self.socket);
                io::Error::new(ErrorKind::InvalidData, error)
            })?;
            while let Ok(plain @ [_, ..]) = session.reader().into_first_chunk() {
                scratch.plain.extend_from_slice(plain);
                let len = plain.len();
                session.reader().consume(len);
                *undigested = 0;
            }
            if state.peer_has_closed() {
                rest = Rest::End;
            }
        }
        if was_handshaking && !session.is_handshaking() {
            *undigested = 0;
        }
        Ok((&scratch.plain, rest))
    }

    pub fn wants_write(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.session.wants_write())
    }

    /// Writes until the socket is full, and says whether it took anything.
    pub fn write(&mut self, output: &mut Output) -> io::Result<bool> {
        let mut moved = false;
        loop {
            let outcome = match (self.tls.as_deref_mut(), output.front()) {
                (Some(Tls { session, .. }), _) if session.wants_write() => {
                    session.write_tls(&mut self.socket).map(drop)
                }
                (Some(Tls { session, .. }), Some(bytes)) if !session.is_handshaking() => {
                    session.writer().write(bytes).map(|len| output.advance(len))
                }
                (None, Some(bytes)) => self.socket.write(bytes).map(|len| output.advance(len)),
                _ => return Ok(moved),
            };
            match outcome {
                Ok(()) => moved = true,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(moved),
                Err(error) => return Err(error),
            }
        }
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        if let Some(tls) = self.tls.as_mut().filter(|tls| !tls.session.is_handshaking()) {
            tls.session.send_close_notify();
            let _ = tls.session.write_tls(&mut self.socket);
        }
    }
}
