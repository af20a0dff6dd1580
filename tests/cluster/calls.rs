//! Phones on UDP, and the servers behind the cluster. They repeat their messages as RFC 3261 says.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::lab::line::{headers, response, with};
use crate::lab::wait_for;

pub const ANYCAST: &str = "198.18.0.1:5060";
pub const CORE: &str = "198.18.2.2:5070";
pub const ECSCF: &str = "198.18.2.3:5080";
/// A phone tries another domain after this long.
pub const PHONES_PATIENCE: Duration = Duration::from_secs(5);
const T1: Duration = Duration::from_millis(500);

fn bind(address: SocketAddr) -> UdpSocket {
    let socket = UdpSocket::bind(address).unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
    socket
}

fn receive(socket: &UdpSocket) -> Option<(String, SocketAddr)> {
    let mut buffer = [0; 8192];
    let (len, source) = socket.recv_from(&mut buffer).ok()?;
    Some((String::from_utf8_lossy(&buffer[..len]).into(), source))
}

fn header<'a>(message: &'a str, name: &'a str) -> &'a str {
    headers(message, name).next().unwrap_or_else(|| panic!("no {name} in {message}"))
}

/// Names the messages of one transaction that start with one word.
fn key(start: &str, message: &str) -> String {
    format!("{start} {} {}", header(message, "Call-ID"), header(message, "CSeq"))
}

/// Calls `look` until it finds something. Its argument says when it is time to send, or to send again.
#[track_caller]
fn transact<T>(what: &str, mut look: impl FnMut(bool) -> Option<T>) -> T {
    let (start, mut next) = (Instant::now(), Duration::ZERO);
    loop {
        assert!(start.elapsed() < PHONES_PATIENCE, "no answer in time to {what}");
        let is_due = start.elapsed() >= next;
        if is_due {
            next = 2 * next + T1;
        }
        if let Some(found) = look(is_due) {
            return found;
        }
    }
}

/// A registrar or an E-CSCF that accepts all but the flood. Its thread ends with it.
pub struct Server {
    socket: UdpSocket,
    heard: Mutex<HashMap<String, Vec<String>>>,
}

impl Server {
    pub fn start(address: &str) -> Arc<Self> {
        let server = Arc::new(Self { socket: bind(address.parse().unwrap()), heard: Mutex::default() });
        let weak = Arc::downgrade(&server);
        std::thread::spawn(move || while weak.upgrade().map(|server| server.serve()).is_some() {});
        server
    }

    fn serve(&self) {
        let Some((message, source)) = receive(&self.socket) else { return };
        let start = message.split(' ').next().unwrap();
        if start != "OPTIONS" && !header(&message, "Call-ID").starts_with("call-") {
            return;
        }
        self.heard.lock().unwrap().entry(key(start, &message)).or_default().push(message.clone());
        if !["ACK", "SIP/2.0"].contains(&start) {
            self.socket.send_to(accept(&message).as_bytes(), source).unwrap();
        }
    }

    /// Every copy that has come of a message, or of the responses to it.
    fn heard(&self, start: &str, message: &str) -> Vec<String> {
        self.heard.lock().unwrap().get(&key(start, message)).cloned().unwrap_or_default()
    }

    fn send(&self, message: &str) {
        self.socket.send_to(message.as_bytes(), ANYCAST).unwrap();
    }
}

fn accept(request: &str) -> String {
    let ok = response(request, 200);
    match request.split(' ').next().unwrap() {
        "REGISTER" => with(&ok, &format!("P-Associated-URI: {}", header(request, "To"))),
        "INVITE" => ok.replace("To: <urn:service:sos>", "To: <urn:service:sos>;tag=psap"),
        _ => ok,
    }
}

/// An answered call, by the 200 that its caller got.
pub struct Call(String);

pub struct Phone {
    socket: UdpSocket,
    address: SocketAddr,
    identity: String,
}

impl Phone {
    pub fn at(ip: IpAddr) -> Self {
        let address = SocketAddr::new(ip, 5062);
        let socket = bind(address);
        // Like a phone behind NAT, it hears only the address that it sends to.
        socket.connect(ANYCAST).unwrap();
        Self { socket, address, identity: format!("<sip:phone-{ip}@ims.example>") }
    }

    pub fn ip(&self) -> IpAddr {
        self.address.ip()
    }

    /// Tries again if the flood has cost it a 503.
    pub fn register(&self) {
        wait_for("a registration", || {
            let register = self.request("REGISTER", "sip:ims.example", &self.identity);
            self.ask(&register).starts_with("SIP/2.0 200").then_some(())
        });
    }

    /// Calls for help, and checks that each INVITE which the E-CSCF got asserts who is calling.
    #[track_caller]
    pub fn call(&self, ecscf: &Server) -> Call {
        let (invite, mut is_proceeding) =
            (self.request("INVITE", "urn:service:sos", "<urn:service:sos>"), false);
        let answer = transact(&invite, |is_due| {
            if is_due {
                if let Some(arrived) = ecscf.heard("INVITE", &invite).first() {
                    ecscf.send(&accept(arrived));
                }
                if !is_proceeding {
                    self.send(&invite);
                }
            }
            let answer = self.hear("SIP/2.0", &invite)?;
            is_proceeding = true;
            (!answer.starts_with("SIP/2.0 1")).then_some(answer)
        });
        assert!(answer.starts_with("SIP/2.0 200"), "{answer}");
        for arrived in ecscf.heard("INVITE", &invite) {
            assert!(headers(&arrived, "P-Asserted-Identity").eq([&self.identity]), "{arrived}");
        }
        let call = Call(answer);
        self.send(&call.request("1 ACK", self.address, ["From", "To"]));
        call
    }

    #[track_caller]
    pub fn hang_up(&self, call: &Call, ecscf: &Server) {
        let bye = call.request("2 BYE", self.address, ["From", "To"]);
        let answer = self.ask(&bye);
        assert!(answer.starts_with("SIP/2.0 200") && !ecscf.heard("BYE", &bye).is_empty(), "{answer}");
    }

    #[track_caller]
    pub fn be_hung_up_on(&self, call: &Call, ecscf: &Server) {
        let bye = call.request("3 BYE", ECSCF.parse().unwrap(), ["To", "From"]);
        let answer = transact(&bye, |is_due| {
            if is_due {
                ecscf.send(&bye);
            }
            if let Some(arrived) = self.hear("BYE", &bye) {
                self.send(&response(&arrived, 200));
            }
            ecscf.heard("SIP/2.0", &bye).pop()
        });
        assert!(answer.starts_with("SIP/2.0 200"), "{answer}");
    }

    fn request(&self, method: &str, uri: &str, to: &str) -> String {
        static CALLS: AtomicU32 = AtomicU32::new(0);
        let (Self { address, identity, .. }, number) = (self, CALLS.fetch_add(1, Relaxed));
        format!(
            "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP {address};branch=z9hG4bK{number}\r\nMax-Forwards: 70\r\n\
             From: {identity};tag=1\r\nTo: {to}\r\nCall-ID: call-{number}\r\nCSeq: 1 {method}\r\n\
             Contact: <sip:phone@{address}>;expires=600\r\nContent-Length: 0\r\n\r\n"
        )
    }

    #[track_caller]
    fn ask(&self, request: &str) -> String {
        transact(request, |is_due| {
            if is_due {
                self.send(request);
            }
            self.hear("SIP/2.0", request)
        })
    }

    fn send(&self, message: &str) {
        self.socket.send(message.as_bytes()).unwrap();
    }

    /// The next datagram, if it starts so and belongs to the request's transaction.
    fn hear(&self, start: &str, request: &str) -> Option<String> {
        let (message, _) = receive(&self.socket)?;
        (message.starts_with(start) && key("", &message) == key("", request)).then_some(message)
    }
}

impl Call {
    /// `ends` names the headers of the 200 that become From and To.
    fn request(&self, cseq: &str, sender: SocketAddr, ends: [&str; 2]) -> String {
        let (number, method) = cseq.split_once(' ').unwrap();
        let [from, to, route, id] =
            [ends[0], ends[1], "Record-Route", "Call-ID"].map(|it| header(&self.0, it));
        format!(
            "{method} sip:peer@ims.example SIP/2.0\r\nVia: SIP/2.0/UDP {sender};branch=z9hG4bK{id}-{number}\r\n\
             Max-Forwards: 70\r\nRoute: {route}\r\nFrom: {from}\r\nTo: {to}\r\nCall-ID: {id}\r\nCSeq: {cseq}\r\n\
             Content-Length: 0\r\n\r\n"
        )
    }
}
