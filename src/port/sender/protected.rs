//! One phone's ESP, for a program that has no other use for the tester's wire.

use std::io;
use std::os::fd::{AsRawFd, RawFd};

use super::batch::Batch;
use super::{Agreement, Phones};
use crate::net::{Endpoint, Ip};
use crate::port::socket::sys::Inbox;

pub struct Protected {
    phones: Phones,
    batch: Batch,
    inbox: Box<Inbox>,
    has_backlog: bool,
}

impl Protected {
    pub fn open(like: Ip) -> io::Result<Self> {
        let (phones, inbox) = (Phones::open(like)?, Inbox::new(u16::MAX.into()));
        Ok(Self { phones, batch: Batch::default(), inbox, has_backlog: false })
    }

    pub fn protect(&mut self, phone: Ip, agreement: Agreement) {
        self.phones.protect(phone, agreement);
    }

    /// `from` is a protected server port.
    pub fn send(&mut self, from: Endpoint, to: Ip, message: &[u8]) -> io::Result<()> {
        self.phones.send(from, to, message, &mut self.batch);
        self.batch.flush()
    }

    /// Shows `take` the source, the destination and the bytes of a burst of messages.
    pub fn receive(&mut self, take: &mut dyn FnMut(Endpoint, Endpoint, &[u8])) {
        self.has_backlog = self.phones.receive(&mut self.inbox, take);
    }

    pub fn has_backlog(&self) -> bool {
        self.has_backlog
    }
}

impl AsRawFd for Protected {
    fn as_raw_fd(&self) -> RawFd {
        self.phones.socket.as_raw_fd()
    }
}
