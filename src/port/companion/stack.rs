//! A companion's TCP, for threads that stay in the host's namespace.

use std::io;
use std::sync::Arc;

use socket2::{Domain, Socket, Type};

use super::Companion;
use super::connections::Mark;
use crate::net::Endpoint;
use crate::pipeline::Urgency;

#[derive(Clone)]
pub struct Stack(Arc<Companion>);

impl Stack {
    /// `None` unless the companion has started.
    pub fn of(companion: &Arc<Companion>) -> Option<Self> {
        companion.namespace.get().map(|_| Self(companion.clone()))
    }

    /// Runs `errand` with the calling thread in the companion's namespace.
    pub fn visit<T>(&self, errand: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        self.0.namespace.get().ok_or(io::ErrorKind::NetworkDown)?.visit(errand)?
    }

    /// A non-blocking TCP socket on the companion's tap.
    pub fn socket(&self, domain: Domain) -> io::Result<Socket> {
        let socket = self.visit(|| Socket::new(domain, Type::STREAM.nonblocking(), None))?;
        socket.bind_device(Some(self.0.tap_name().as_bytes()))?;
        Ok(socket)
    }

    /// Has a connection served as an established one, for as long as the result lives.
    pub fn track(&self, local: Endpoint, remote: Endpoint) -> Tracked {
        Tracked { mark: self.0.connections.mark(local, remote), companion: self.0.clone() }
    }
}

pub struct Tracked {
    companion: Arc<Companion>,
    mark: Mark,
}

impl Tracked {
    /// The segments of a connection with an emergency call come in first, and leave first.
    pub fn set_emergency(&mut self, emergency: bool) {
        let urgency = if emergency { Urgency::Emergency } else { Urgency::Ordinary };
        if std::mem::replace(&mut self.mark.urgency, urgency) != urgency {
            self.companion.connections.update(self.mark);
        }
    }
}

impl Drop for Tracked {
    fn drop(&mut self) {
        self.companion.connections.unmark(self.mark);
    }
}
