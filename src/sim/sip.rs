//! SIP as plain text, for the phones and peers of the tests. It shares no code with the edge's parser.

use std::cell::Cell;
use std::fmt;
use std::net::SocketAddr;

use crate::time::Time;

#[derive(Clone)]
pub struct Sip {
    pub bytes: Vec<u8>,
    /// When and from where the edge sent it.
    pub at: Time,
    pub from: Option<SocketAddr>,
}

impl fmt::Debug for Sip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.bytes))
    }
}

fn unique() -> u32 {
    thread_local!(static LAST: Cell<u32> = const { Cell::new(0) });
    LAST.set(LAST.get() + 1);
    LAST.get()
}

fn uri_of(address: &str) -> &str {
    address.split(['<', '>']).nth(1).unwrap()
}

impl Sip {
    pub fn of(bytes: impl AsRef<[u8]>) -> Self {
        Self { bytes: bytes.as_ref().to_vec(), at: Time::default(), from: None }
    }

    /// A new request from alice at `source`.
    pub fn request(method: &str, uri: &str, source: &str) -> Self {
        let id = unique();
        Self::of(format!(
            "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP {source};branch=z9hG4bK{id};rport\r\nMax-Forwards: 70\r\n\
             From: <sip:alice@ims.example.net>;tag=a{id}\r\nTo: <{uri}>\r\nCall-ID: {id}@phone\r\nCSeq: 1 {method}\r\n\
             Contact: <sip:alice@{source}>\r\nContent-Length: 0\r\n\r\n"
        ))
    }

    pub fn invite(uri: &str, source: &str) -> Self {
        Self::request("INVITE", uri, source)
    }

    pub fn register(user: &str, source: &str) -> Self {
        Self::request("REGISTER", "sip:ims.example.net", source).set("To", &format!("<sip:{user}>"))
    }

    pub fn text(&self) -> &str {
        std::str::from_utf8(&self.bytes).unwrap()
    }

    pub fn first_line(&self) -> &str {
        self.text().lines().next().unwrap()
    }

    /// The method or the status code.
    pub fn kind(&self) -> &str {
        let is_response = self.bytes.starts_with(b"SIP/");
        std::str::from_utf8(self.bytes.split(|byte| *byte == b' ').nth(usize::from(is_response)).unwrap())
            .unwrap()
    }

    pub fn uri(&self) -> &str {
        self.first_line().split(' ').nth(1).unwrap()
    }

    pub fn body(&self) -> &str {
        self.text().split_once("\r\n\r\n").unwrap().1
    }

    pub fn all(&self, name: &str) -> Vec<&str> {
        let head = self.text().lines().take_while(|line| !line.is_empty());
        head.filter_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).collect()
    }

    #[track_caller]
    pub fn header(&self, name: &str) -> &str {
        self.all(name).first().copied().ok_or_else(|| format!("no {name} in {self:?}")).unwrap()
    }

    pub fn branch(&self) -> &str {
        self.header("Via").split(";branch=").nth(1).unwrap().split(';').next().unwrap()
    }

    #[track_caller]
    pub fn replace(&self, old: &str, new: &str) -> Self {
        assert!(self.text().contains(old), "no {old} in {self:?}");
        Self::of(self.text().replace(old, new))
    }

    /// Adds a header after the others.
    pub fn with(&self, line: &str) -> Self {
        Self::of(self.text().replacen("\r\n\r\n", &format!("\r\n{line}\r\n\r\n"), 1))
    }

    pub fn without(&self, name: &str) -> Self {
        self.replace(&format!("\r\n{name}: {}", self.header(name)), "")
    }

    pub fn set(&self, name: &str, value: &str) -> Self {
        self.replace(&format!("\r\n{name}: {}", self.header(name)), &format!("\r\n{name}: {value}"))
    }

    pub fn with_body(&self, body: &str) -> Self {
        Self::of(self.set("Content-Length", &body.len().to_string()).text().to_owned() + body)
    }

    /// A response as a UAS or a registrar builds it (RFC 3261 §8.2.6).
    pub fn respond(&self, code: u16) -> Self {
        let mut text = format!("SIP/2.0 {code} Reason\r\n");
        for name in ["Via", "Record-Route", "Path", "From", "To", "Call-ID", "CSeq"] {
            for value in self.all(name) {
                let tag = if name == "To" && !value.contains(";tag=") { ";tag=callee" } else { "" };
                text += &format!("{name}: {value}{tag}\r\n");
            }
        }
        match self.kind() {
            "REGISTER" => text += &format!("Contact: {};expires=600\r\n", self.header("Contact")),
            _ => text += "Contact: <sip:callee@callee.example.net>\r\n",
        }
        Self::of(text + "Content-Length: 0\r\n\r\n")
    }

    fn as_method(&self, method: &str) -> Self {
        let number = self.header("CSeq").split(' ').next().unwrap();
        Self::of(self.set("CSeq", &format!("{number} {method}")).text().replacen(self.kind(), method, 1))
    }

    pub fn cancel(&self) -> Self {
        self.as_method("CANCEL")
    }

    /// The ACK for a failure.
    pub fn ack(&self, failure: &Self) -> Self {
        self.as_method("ACK").set("To", failure.header("To"))
    }

    /// The caller's next request in the dialog that this response made (RFC 3261 §12.1.2).
    pub fn caller_sends(&self, method: &str, source: &str) -> Self {
        let routes = self.all("Record-Route").into_iter().rev();
        self.in_dialog(method, source, [self.header("From"), self.header("To")], routes)
    }

    /// The callee's next request in the dialog that this request made (RFC 3261 §12.1.1).
    pub fn callee_sends(&self, method: &str, source: &str) -> Self {
        let from = format!("{};tag=callee", self.header("To"));
        self.in_dialog(method, source, [&from, self.header("From")], self.all("Record-Route").into_iter())
    }

    fn in_dialog<'a>(
        &self,
        method: &str,
        source: &str,
        [from, to]: [&str; 2],
        routes: impl Iterator<Item = &'a str>,
    ) -> Self {
        let request =
            Self::request(method, uri_of(self.header("Contact")), source).set("From", from).set("To", to);
        routes.fold(request.set("Call-ID", self.header("Call-ID")), |request, route| {
            request.with(&format!("Route: {route}"))
        })
    }
}
