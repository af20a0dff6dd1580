//! A message with gaps, cut up once so that filling it in is a few copies.

use std::io::Write;
use std::net::IpAddr;

use memchr::memmem;

use crate::net::Endpoint;

/// What differs from one message to the next.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Field {
    Id,
    User,
    Sequence,
    SourceIp,
    Length,
}

const KEYWORDS: [(&str, Field); 5] = [
    ("[id]", Field::Id),
    ("[user]", Field::User),
    ("[sequence]", Field::Sequence),
    ("[source_ip]", Field::SourceIp),
    ("[length]", Field::Length),
];

/// The text of each field, for one message.
#[derive(Default)]
pub struct Values {
    id: [u8; 16],
    user: [u8; 12],
    sequence: u32,
    source_ip: Vec<u8>,
}

impl Values {
    pub fn set_message(&mut self, id: u64, sequence: u32) {
        let digit = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
        self.id.copy_from_slice(
            id.to_be_bytes().map(|byte| [digit(byte >> 4), digit(byte & 15)]).as_flattened(),
        );
        self.sequence = sequence;
    }

    /// The subscriber with this `number` sends from `ip`.
    pub fn set_source(&mut self, ip: IpAddr, mut number: u32) {
        // No country has the code 999.
        self.user = *b"+99900000000";
        for digit in self.user[4..].iter_mut().rev() {
            *digit += (number % 10) as u8;
            number /= 10;
        }
        self.source_ip.clear();
        match ip {
            // By hand, since `write!` would cost a tenth of sending the packet.
            IpAddr::V4(ip) => {
                let (mut text, mut len) = ([0; 16], 0);
                for octet in ip.octets() {
                    let digits = [b'0' + octet / 100, b'0' + octet / 10 % 10, b'0' + octet % 10, b'.'];
                    let zeroes = usize::from(octet < 100) + usize::from(octet < 10);
                    text[len..][..4]
                        .copy_from_slice(&(u32::from_le_bytes(digits) >> (8 * zeroes)).to_le_bytes());
                    len += 4 - zeroes;
                }
                self.source_ip.extend_from_slice(&text[..len - 1]);
            }
            IpAddr::V6(ip) => write!(self.source_ip, "{ip}").expect("a Vec takes any write"),
        }
    }
}

fn push_decimal(out: &mut Vec<u8>, number: usize) {
    if number >= 10 {
        push_decimal(out, number / 10);
    }
    out.push(b'0' + (number % 10) as u8);
}

pub struct Template {
    head: Text,
    body: Text,
}

impl Template {
    /// A SIP message with keywords. Its lines may end in LF alone, and the empty line may be missing.
    pub fn new(text: &str, source_port: u16, target: Endpoint) -> Self {
        let (version, source_host, target_host) = match target.ip.is_v4() {
            true => ("4", "[source_ip]", target.ip.to_string()),
            false => ("6", "[[source_ip]]", format!("[{}]", target.ip)),
        };
        let text = text
            .replace("[source_host]", source_host)
            .replace("[source_port]", &source_port.to_string())
            .replace("[target_host]", &target_host)
            .replace("[target_port]", &target.port.to_string())
            .replace("[ip_version]", version)
            .replace("\r\n", "\n")
            .replace('\n', "\r\n");
        let (head, body) = text.split_once("\r\n\r\n").unwrap_or((text.trim_end(), ""));
        Self { head: Text::cut(format!("{head}\r\n\r\n").as_bytes()), body: Text::cut(body.as_bytes()) }
    }

    /// Any bytes, sent as they are.
    pub fn literal(bytes: Vec<u8>) -> Self {
        Self { head: Text { gaps: Vec::new(), end: bytes }, body: Text::default() }
    }

    /// Replaces what `out` holds with the message.
    pub fn fill(&self, values: &Values, out: &mut Vec<u8>) {
        out.clear();
        self.head.fill(values, self.body.len(values), out);
        self.body.fill(values, 0, out);
    }
}

#[derive(Default)]
struct Text {
    /// Each field, with the bytes before it.
    gaps: Vec<(Vec<u8>, Field)>,
    end: Vec<u8>,
}

impl Text {
    fn cut(text: &[u8]) -> Self {
        let places = |&(keyword, field): &(&'static str, Field)| {
            memmem::find_iter(text, keyword).map(move |at| (at, at + keyword.len(), field))
        };
        let mut places: Vec<_> = KEYWORDS.iter().flat_map(places).collect();
        places.sort_by_key(|&(start, ..)| start);
        let (mut gaps, mut done) = (Vec::new(), 0);
        for (start, end, field) in places {
            gaps.push((text[done..start].to_vec(), field));
            done = end;
        }
        Self { gaps, end: text[done..].to_vec() }
    }

    /// As a body, in which a length reads 0.
    fn len(&self, values: &Values) -> usize {
        let width = |field| match field {
            Field::Id => values.id.len(),
            Field::User => values.user.len(),
            Field::Sequence => values.sequence.max(1).ilog10() as usize + 1,
            Field::SourceIp => values.source_ip.len(),
            Field::Length => 1,
        };
        self.gaps.iter().map(|(before, field)| before.len() + width(*field)).sum::<usize>() + self.end.len()
    }

    fn fill(&self, values: &Values, length: usize, out: &mut Vec<u8>) {
        for (before, field) in &self.gaps {
            out.extend_from_slice(before);
            match field {
                Field::Id => out.extend_from_slice(&values.id),
                Field::User => out.extend_from_slice(&values.user),
                Field::Sequence => push_decimal(out, values.sequence as usize),
                Field::SourceIp => out.extend_from_slice(&values.source_ip),
                Field::Length => push_decimal(out, length),
            }
        }
        out.extend_from_slice(&self.end);
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use super::*;

    fn filled(text: &str, source: &str, target: &str) -> String {
        let (mut values, mut out) = (Values::default(), Vec::new());
        values.set_message(0xab, 70);
        values.set_source(source.parse().unwrap(), 42);
        Template::new(text, 5062, target.parse::<SocketAddr>().unwrap().into()).fill(&values, &mut out);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn the_length_follows_the_body() {
        assert_eq!(
            filled(
                "[id] [user] [sequence] [other]\nl: [length]\n\n[source_ip] [sequence]\n",
                "10.0.200.7",
                "10.0.0.1:5"
            ),
            "00000000000000ab +99900000042 70 [other]\r\nl: 15\r\n\r\n10.0.200.7 70\r\n"
        );
    }

    #[test]
    fn an_ipv6_host_has_brackets() {
        assert_eq!(
            filled(
                "[source_host]:[source_port] [source_ip] [target_host]:[target_port]\n",
                "fd::7",
                "[fd::1]:5"
            ),
            "[fd::7]:5062 fd::7 [fd::1]:5\r\n\r\n"
        );
    }
}
