//! What one node sends another, before it is sealed. Nodes of two releases talk during an upgrade, so version 1
//! is fixed, and a reader passes over what follows a heartbeat.
//!
//! | bytes | |
//! |---|---|
//! | 1 | version |
//! | 2 | the sender's node and the receiver's |
//! | 8 | a stamp that rises with each letter |
//! | 1 | 0 for a heartbeat, or a parcel's content |
//! | 7 | of a heartbeat: 1 if it serves plus 2 if it has no E-CSCF, the nodes that it hears, its epoch |
//! | 20 | of a parcel: urgency, our end of the flow as in a token, port, address. Its bytes follow |

use super::roll::Beat;
use crate::net::{Endpoint, Ip};
use crate::pipeline::{Content, Flow, Parcel, Urgency};

const VERSION: u8 = 1;
const BEAT: u8 = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Letter<'a> {
    pub from: u8,
    pub to: u8,
    pub stamp: u64,
    pub body: Body<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Body<'a> {
    Beat(Beat),
    Parcel(Parcel, &'a [u8]),
}

impl<'a> Letter<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (&[VERSION, from, to], rest) = bytes.split_first_chunk()? else { return None };
        let (&stamp, rest) = rest.split_first_chunk()?;
        let body = match rest.split_first()? {
            (&BEAT, rest) => {
                let &[flags, high, low, epoch @ ..] = rest.first_chunk::<7>()?;
                let (hears, epoch) = (u16::from_be_bytes([high, low]), u32::from_be_bytes(epoch));
                Body::Beat(Beat { is_serving: flags & 1 != 0, is_stranded: flags & 2 != 0, hears, epoch })
            }
            (&content, rest) => {
                let all = [Content::FromAccess, Content::FromCore, Content::Outgoing, Content::Esp];
                let (&[urgency, end, high, low, ip @ ..], bytes) = rest.split_first_chunk::<20>()?;
                let parcel = Parcel {
                    content: all.into_iter().find(|it| *it as u8 == content)?,
                    flow: Flow::from_end(
                        end,
                        Endpoint { ip: Ip::v6(ip), port: u16::from_be_bytes([high, low]) },
                    )?,
                    urgency: *[Urgency::Emergency, Urgency::Ordinary].get(usize::from(urgency))?,
                };
                Body::Parcel(parcel, bytes)
            }
        };
        Some(Self { from, to, stamp: u64::from_be_bytes(stamp), body })
    }

    pub fn emit(&self, out: &mut Vec<u8>) {
        out.clear();
        out.extend([VERSION, self.from, self.to]);
        out.extend(self.stamp.to_be_bytes());
        match self.body {
            Body::Beat(Beat { is_serving, is_stranded, hears, epoch }) => {
                out.extend([BEAT, u8::from(is_serving) | u8::from(is_stranded) << 1]);
                out.extend(hears.to_be_bytes());
                out.extend(epoch.to_be_bytes());
            }
            Body::Parcel(Parcel { content, flow, urgency }, bytes) => {
                out.extend([content as u8, urgency as u8, flow.end()]);
                out.extend(flow.remote.port.to_be_bytes());
                out.extend(flow.remote.ip.octets());
                out.extend_from_slice(bytes);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_stays_readable() {
        let flow = Flow::udp(3, Endpoint { ip: Ip::v4([192, 0, 2, 1]), port: 5060 });
        let parcel = Parcel { content: Content::FromCore, flow, urgency: Urgency::Ordinary };
        let beat = Beat { is_serving: true, is_stranded: false, hears: 0x8004, epoch: 9 };
        for (body, tail) in [
            (Body::Beat(beat), &b"\0\x01\x80\x04\0\0\0\x09"[..]),
            (Body::Beat(Beat { is_stranded: true, ..beat }), b"\0\x03\x80\x04\0\0\0\x09"),
            (Body::Parcel(parcel, b""), b"\x02\x01\x03\x13\xc4\0\0\0\0\0\0\0\0\0\0\xff\xff\xc0\0\x02\x01"),
        ] {
            let (letter, mut out) = (Letter { from: 1, to: 2, stamp: 258, body }, Vec::new());
            letter.emit(&mut out);
            assert_eq!(out, [b"\x01\x01\x02\0\0\0\0\0\0\x01\x02", tail].concat());
            assert_eq!(Letter::parse(&out), Some(letter));
            assert!((0..out.len()).all(|len| Letter::parse(&out[..len]).is_none()));
        }
    }
}
