//! What a PCRF needs of a session description (RFC 8866).

use std::net::IpAddr;

use crate::sip::Message;

const MOST_STREAMS: usize = 8;
/// For the codec lines of all streams together.
const MOST_CODEC_BYTES: usize = 2048;

#[derive(Clone, Debug)]
pub struct Sdp {
    /// The session's id and the version, from `o=`.
    origin: Option<(u64, u64)>,
    pub streams: Vec<Stream>,
}

/// An `m=` line, and what applies to it.
#[derive(Clone, Debug, Default)]
pub struct Stream {
    /// As Media-Type has it.
    pub kind: u32,
    pub address: Option<IpAddr>,
    /// Zero if it is refused or removed.
    pub port: u16,
    pub is_tcp: bool,
    pub is_rtp: bool,
    pub rtcp_port: Option<u16>,
    pub multiplexes_rtcp: bool,
    pub is_mute: bool,
    pub is_deaf: bool,
    /// In bit/s: what it wants to receive at most, and RTCP's parts for senders and receivers (RFC 3556).
    pub bandwidth: Option<u32>,
    pub rs: Option<u32>,
    pub rr: Option<u32>,
    /// Only lines that describe codecs: others may hold keys.
    pub codecs: String,
}

impl Sdp {
    pub fn of(message: &Message<'_>) -> Option<Self> {
        message.parts().find(|part| part.is("application/sdp")).map(|part| Self::parse(part.body))
    }

    fn parse(body: &[u8]) -> Self {
        let (mut origin, mut session, mut streams) = (None, Stream::default(), Vec::new());
        let mut room = MOST_CODEC_BYTES;
        for line in String::from_utf8_lossy(body).lines().map(str::trim) {
            if line.starts_with("m=") {
                if streams.len() == MOST_STREAMS {
                    break;
                }
                streams.push(Stream { codecs: String::new(), ..session.clone() });
            }
            let stream = streams.last_mut().unwrap_or(&mut session);
            let Some((name, value)) = line.split_once('=') else { continue };
            if name == "o" {
                let mut numbers = value.split_whitespace().skip(1).map(|word| word.parse().ok());
                origin = numbers.next().flatten().zip(numbers.next().flatten());
            }
            let is_plain = line.bytes().all(|byte| (b' '..=b'~').contains(&byte));
            if stream.read(name, value) && is_plain && line.len() < room {
                stream.codecs.extend([line, "\n"]);
                room -= line.len() + 1;
            }
        }
        Self { origin, streams }
    }

    /// A 200 may repeat an answer that an UPDATE has since replaced.
    pub fn is_older_than(&self, other: &Self) -> bool {
        self.origin.zip(other.origin).is_some_and(|(own, other)| own.0 == other.0 && own.1 < other.1)
    }
}

impl Stream {
    /// Says whether the line describes a codec.
    fn read(&mut self, name: &str, value: &str) -> bool {
        let (field, rest) = value.split_once(':').unwrap_or((value, ""));
        let word = |place| value.split_whitespace().nth(place).unwrap_or_default();
        let before_slash = |place| word(place).split('/').next().unwrap_or_default();
        match (name, field) {
            ("m", _) => {
                let kinds = ["audio", "video", "data", "application", "control", "text", "message"];
                self.kind =
                    kinds.iter().position(|kind| *kind == word(0)).map_or(u32::MAX, |kind| kind as u32);
                self.port = before_slash(1).parse().unwrap_or(0);
                (self.is_tcp, self.is_rtp) = (word(2).starts_with("TCP"), word(2).contains("RTP"));
                return true;
            }
            ("c", _) => {
                self.address = before_slash(2).parse().ok().filter(|ip: &IpAddr| !ip.is_unspecified())
            }
            ("b", "AS") => {
                self.bandwidth = rest.parse().ok().map(|kilobits: u32| kilobits.saturating_mul(1000))
            }
            ("b", "RS") => self.rs = rest.parse().ok(),
            ("b", "RR") => self.rr = rest.parse().ok(),
            ("a", "sendrecv" | "sendonly" | "recvonly" | "inactive") => {
                (self.is_mute, self.is_deaf) = (!field.contains("send"), !field.contains("recv"));
            }
            ("a", "rtcp") => self.rtcp_port = rest.split(' ').next().and_then(|port| port.parse().ok()),
            ("a", "rtcp-mux") => self.multiplexes_rtcp = true,
            ("a", "rtpmap" | "fmtp" | "ptime" | "maxptime") => return true,
            _ => {}
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_inherits_from_the_session_and_keeps_no_key() {
        let sdp = Sdp::parse(
            b"c=IN IP6 2001:db8::1\r\na=sendonly\r\nm=audio 4000/2 RTP/SAVP 0\r\na=crypto:1 secret\r\na=ptime:20\r\n\
              m=message 9 TCP/MSRP *\nc=IN IP4 phone.example\na=sendrecv\nb=AS:4294967295\n",
        );
        let [audio, chat] = &sdp.streams[..] else { panic!("{sdp:?}") };
        assert_eq!((audio.address, audio.port, audio.is_deaf), ("2001:db8::1".parse().ok(), 4000, true));
        assert_eq!(audio.codecs, "m=audio 4000/2 RTP/SAVP 0\na=ptime:20\n");
        assert_eq!((chat.kind, chat.address, chat.is_tcp, chat.is_deaf), (6, None, true, false));
    }

    #[test]
    fn what_is_kept_of_a_huge_one_is_bounded() {
        let sdp = Sdp::parse(format!("m=\n{}", "a=fmtp:x\n".repeat(100)).repeat(80).as_bytes());
        assert_eq!(sdp.streams.len(), MOST_STREAMS);
        assert!(sdp.streams.iter().map(|stream| stream.codecs.len()).sum::<usize>() <= MOST_CODEC_BYTES);
    }
}
