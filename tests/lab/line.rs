//! One end of a TCP connection, with SIP as plain text. It shares no code with the edge.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use super::{PATIENCE, wait_for};

pub struct Line(BufReader<TcpStream>);

impl Line {
    /// From any port of an address.
    pub fn connect(from: SocketAddr, to: SocketAddr) -> Self {
        Self::connect_from(SocketAddr::new(from.ip(), 0), to)
    }

    pub fn connect_from(from: SocketAddr, to: SocketAddr) -> Self {
        let socket = Socket::new(Domain::for_address(from), Type::STREAM, None).unwrap();
        socket.bind(&from.into()).unwrap();
        socket.connect_timeout(&to.into(), PATIENCE).unwrap();
        Self::on(socket.into())
    }

    #[track_caller]
    pub fn accept(listener: &TcpListener) -> Self {
        listener.set_nonblocking(true).unwrap();
        Self::on(wait_for("a connection", || listener.accept().ok()).0)
    }

    fn on(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn socket(&self) -> &TcpStream {
        self.0.get_ref()
    }

    #[track_caller]
    pub fn send(&self, text: &str) {
        self.socket().write_all(text.as_bytes()).unwrap();
    }

    /// The next message, or pong.
    #[track_caller]
    pub fn receive(&mut self) -> String {
        let mut message = String::new();
        while !message.ends_with("\r\n\r\n") && message != "\r\n" {
            assert_ne!(self.0.read_line(&mut message).unwrap(), 0, "closed after {message:?}");
        }
        let length = headers(&message, "Content-Length").next().map_or(0, |length| length.parse().unwrap());
        (&mut self.0).take(length).read_to_string(&mut message).unwrap();
        message
    }

    /// Reads until a message starts with `start`.
    #[track_caller]
    pub fn expect(&mut self, start: &str) -> String {
        loop {
            let message = self.receive();
            if message.starts_with(start) {
                return message;
            }
        }
    }

    /// Shows that the edge holds it.
    #[track_caller]
    pub fn ping(&mut self) {
        self.send("\r\n\r\n");
        self.expect("\r\n");
    }

    /// All that comes before the other end closes.
    #[track_caller]
    pub fn read_to_end(&mut self) -> String {
        let mut rest = Vec::new();
        let error = self.0.read_to_end(&mut rest).err();
        assert!(error.is_none_or(|error| error.kind() == ErrorKind::ConnectionReset), "it stays open");
        String::from_utf8_lossy(&rest).into()
    }

    pub fn reset(self) {
        socket2::SockRef::from(self.socket()).set_linger(Some(Duration::ZERO)).unwrap();
    }
}

pub fn headers<'a>(message: &'a str, name: &'a str) -> impl DoubleEndedIterator<Item = &'a str> {
    let head = message.split("\r\n\r\n").next().unwrap();
    head.lines().filter_map(move |line| line.strip_prefix(name)?.strip_prefix(": "))
}

/// A new request from a host that listens at `own`.
pub fn request(method: &str, uri: &str, own: SocketAddr, call_id: &str, body: &str) -> String {
    format!(
        "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/TCP {own};branch=z9hG4bK{call_id}\r\nMax-Forwards: 70\r\n\
         From: <sip:phone@ims.example>;tag=1\r\nTo: <sip:phone@ims.example>\r\nCall-ID: {call_id}\r\n\
         CSeq: 1 {method}\r\nContact: <sip:phone@{own};transport=tcp>\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    )
}

/// Adds a header before the others.
pub fn with(message: &str, line: &str) -> String {
    message.replacen("\r\n", &format!("\r\n{line}\r\n"), 1)
}

pub fn response(request: &str, code: u16) -> String {
    let copied = ["Via", "Record-Route", "Path", "From", "To", "Call-ID", "CSeq", "Contact"];
    let lines = copied
        .iter()
        .flat_map(|name| headers(request, name).map(move |value| format!("{name}: {value}\r\n")));
    format!("SIP/2.0 {code} X\r\n{}Content-Length: 0\r\n\r\n", lines.collect::<String>())
}
