//! Making sockets: in the host's namespace, or in the companions'.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use mio::net::{TcpListener, TcpStream};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use socket2::{Domain, Socket, TcpKeepalive, Type};

use crate::config::{self, Config};
use crate::net::Endpoint;
use crate::pipeline::Flow;
use crate::port::socket::BindError;
use crate::port::{Stack, Tracked};
use crate::sip::Transport;

const BACKLOG: i32 = 4096;
/// What the kernel may hold that it has not yet sent. An emergency message passes all the rest.
const MOST_UNSENT: u32 = 32 << 10;
/// Finds phones that have gone without a word. Rare, since it wakes their radios.
const PROBE_AFTER: Duration = Duration::from_secs(900);
/// Linux would go on for 15 minutes, and a server that came back would wait that long for its calls.
const UNACKNOWLEDGED_FOR: Duration = Duration::from_secs(10);
/// For ports, records, the admin server and the connections to the core.
const RESERVED_FILES: u64 = 512;

/// Takes all the file descriptors that this process may have.
pub fn raise_file_limit() {
    // If that is not allowed, the limit on connections is lower.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));
}

/// `sip.max_connections`, or as many as there are file descriptors for.
pub fn most_connections(config: &Config) -> usize {
    let files = getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |(limit, _)| limit);
    let reserved =
        RESERVED_FILES + (super::MOST_ARRIVALS * config.workers.cores.len().saturating_sub(1)) as u64;
    (files - reserved.min(files / 2)).min(config.sip.max_connections as u64) as usize
}

pub struct Listener {
    pub socket: TcpListener,
    /// Its place in `Config::listeners`.
    pub number: u8,
    pub transport: Transport,
    /// Connections may be waiting.
    pub is_ready: bool,
}

/// Whose TCP the edge uses.
#[derive(Clone)]
pub enum Stacks {
    Host,
    /// By port. One without a companion has no streams.
    Companions(Vec<Option<Stack>>),
}

impl Stacks {
    pub(super) fn listen(&self, config: &Config) -> Result<Vec<Listener>, BindError> {
        let mut listeners = Vec::new();
        for (own, number) in config.listeners().into_iter().zip(0..) {
            if matches!(self, Self::Companions(_)) && self.companion(&own).is_none() {
                tracing::warn!("{} takes no TCP or TLS, since its port has no companion", own.address.ip());
                continue;
            }
            for transport in Transport::ALL.into_iter().filter(|it| it.is_stream()) {
                let Some(port) = config.port_of(transport) else { continue };
                let address = SocketAddr::new(own.address.ip(), port);
                let socket = listen(self.socket(&own), address)?;
                listeners.push(Listener { socket, number, transport, is_ready: false });
            }
        }
        Ok(listeners)
    }

    /// Starts to connect.
    pub(super) fn connect(&self, own: &config::Listener, remote: Endpoint) -> io::Result<TcpStream> {
        connect(self.socket(own)?, own.address.ip(), remote)
    }

    /// Tells the companion's policing of a connection.
    pub(super) fn track(&self, own: &config::Listener, socket: &TcpStream, flow: Flow) -> Option<Tracked> {
        Some(self.companion(own)?.track(socket.local_addr().ok()?.into(), flow.remote))
    }

    fn companion(&self, own: &config::Listener) -> Option<&Stack> {
        match self {
            Self::Host => None,
            Self::Companions(stacks) => stacks.get(own.port)?.as_ref(),
        }
    }

    fn socket(&self, own: &config::Listener) -> io::Result<Socket> {
        match self {
            Self::Host => host_socket(own.address),
            Self::Companions(_) => {
                let stack = self.companion(own).ok_or(io::ErrorKind::NetworkDown)?;
                tuned(stack.socket(Domain::for_address(own.address))?)
            }
        }
    }
}

pub fn host_socket(own: SocketAddr) -> io::Result<Socket> {
    tuned(Socket::new(Domain::for_address(own), Type::STREAM.nonblocking(), None)?)
}

/// Accepted sockets inherit its options.
fn tuned(socket: Socket) -> io::Result<Socket> {
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_notsent_lowat(MOST_UNSENT)?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(PROBE_AFTER))?;
    Ok(socket)
}

pub fn listen(socket: io::Result<Socket>, address: SocketAddr) -> Result<TcpListener, BindError> {
    let listen = |socket: Socket| {
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG).map(|()| TcpListener::from_std(socket.into()))
    };
    socket.and_then(listen).map_err(|cause| BindError::new(address, cause))
}

/// Starts to connect.
pub fn connect(socket: Socket, own: IpAddr, remote: Endpoint) -> io::Result<TcpStream> {
    socket.set_tcp_user_timeout(Some(UNACKNOWLEDGED_FOR))?;
    socket.bind(&SocketAddr::new(own, 0).into())?;
    match socket.connect(&SocketAddr::from(remote).into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
        _ => Ok(TcpStream::from_std(socket.into())),
    }
}
