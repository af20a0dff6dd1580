//! A call's offers and answers (RFC 3264), and the flows that follow from them (TS 29.214 §5.3.16).

use std::net::IpAddr;

use super::sdp::{Sdp, Stream};
use crate::diameter::Writer;
use crate::diameter::dictionary::*;
use crate::sip::{CSeq, Message, StartLine};

const ENABLED_UPLINK: u32 = 0;
const ENABLED_DOWNLINK: u32 = 1;
const ENABLED: u32 = 2;
const DISABLED: u32 = 3;
const REMOVED: u32 = 4;
const FOR_RTCP: u32 = 1;
const TCP: u8 = 6;
const UDP: u8 = 17;

#[derive(Default)]
pub struct Media {
    phone: Party,
    psap: Party,
    psap_offered: bool,
}

#[derive(Default)]
struct Party {
    current: Option<Sdp>,
    /// It counts once it is answered, since it may be refused. With the CSeq of its request.
    offer: Option<(u32, Sdp)>,
}

impl Media {
    pub fn new(invite: &Message<'_>) -> Self {
        Self { phone: Party { current: Sdp::of(invite), offer: None }, ..Self::default() }
    }

    pub fn see(&mut self, message: &Message<'_>, cseq: CSeq<'_>, from_phone: bool) {
        let (sender, other) =
            if from_phone { (&mut self.phone, &mut self.psap) } else { (&mut self.psap, &mut self.phone) };
        let answers = |offer: &mut (u32, Sdp)| offer.0 == cseq.number;
        let sdp =
            Sdp::of(message).filter(|_| matches!(cseq.method, b"INVITE" | b"UPDATE" | b"PRACK" | b"ACK"));
        let (sdp, is_answer) = match (message.start_line(), sdp) {
            (StartLine::Response { code: 300.., .. }, _) => return drop(other.offer.take_if(answers)),
            (_, None) => return,
            (StartLine::Response { .. }, Some(sdp)) => {
                let offer = other.offer.take_if(answers);
                let is_answer = offer.is_some();
                other.current = offer.map(|(_, sdp)| sdp).or(other.current.take());
                (sdp, is_answer)
            }
            // These answer an offer that came in a response.
            (_, Some(sdp))
                if cseq.method == b"ACK" || cseq.method == b"PRACK" && sender.current.is_none() =>
            {
                (sdp, true)
            }
            (_, Some(sdp)) => return sender.offer = Some((cseq.number, sdp)),
        };
        if !sender.current.as_ref().is_some_and(|current| sdp.is_older_than(current)) {
            sender.current = Some(sdp);
        }
        if is_answer {
            self.psap_offered = from_phone;
        }
    }

    /// Everything, each time, so that no AAR depends on an earlier one.
    pub fn describe(&self, source: IpAddr) -> Writer {
        let mut avps = Writer::default();
        for (place, phone) in self.phone.current.iter().flat_map(|sdp| &sdp.streams).enumerate() {
            let psap = self.psap.current.as_ref().and_then(|sdp| sdp.streams.get(place));
            avps.group(MEDIA_COMPONENT_DESCRIPTION, |it| {
                self.component(it.number(MEDIA_COMPONENT_NUMBER, place as u32 + 1), source, phone, psap)
            });
        }
        let is_preliminary = self.phone.current.is_none() || self.psap.current.is_none();
        avps.number(SERVICE_INFO_STATUS, is_preliminary.into());
        avps
    }

    fn component<'w>(
        &self,
        avps: &'w mut Writer,
        source: IpAddr,
        phone: &Stream,
        psap: Option<&Stream>,
    ) -> &'w mut Writer {
        if phone.port == 0 || psap.is_some_and(|psap| psap.port == 0) {
            return avps.number(FLOW_STATUS, REMOVED);
        }
        let own = phone.address.unwrap_or(source);
        let far = psap.and_then(|psap| psap.address).filter(|far| far.is_ipv4() == own.is_ipv4());
        let (far, protocol) =
            (far.map_or("any".into(), |far| far.to_string()), if phone.is_tcp { TCP } else { UDP });
        let mut flow = |number, port: fn(&Stream) -> u16| {
            avps.group(MEDIA_SUB_COMPONENT, |it| {
                // The end that connects does so from any port.
                let to = |stream| if phone.is_tcp { String::new() } else { format!(" {}", port(stream)) };
                it.number(FLOW_NUMBER, number);
                it.bytes(FLOW_DESCRIPTION, format!("permit out {protocol} from {far} to {own}{}", to(phone)));
                if let Some(psap) = psap {
                    it.bytes(
                        FLOW_DESCRIPTION,
                        format!("permit in {protocol} from {own} to {far}{}", to(psap)),
                    );
                }
                if number == 1 { it } else { it.number(FLOW_USAGE, FOR_RTCP) }
            });
        };
        flow(1, |stream| stream.port);
        if phone.is_rtp && !(phone.multiplexes_rtcp && psap.is_some_and(|psap| psap.multiplexes_rtcp)) {
            flow(2, |stream| stream.rtcp_port.unwrap_or(stream.port.saturating_add(1)));
        }

        let up = !phone.is_mute && psap.is_none_or(|psap| !psap.is_deaf);
        let down = !phone.is_deaf && psap.is_none_or(|psap| !psap.is_mute);
        let status = match (up, down) {
            (true, true) => ENABLED,
            (true, false) => ENABLED_UPLINK,
            (false, true) => ENABLED_DOWNLINK,
            (false, false) => DISABLED,
        };
        avps.number(MEDIA_TYPE, phone.kind).number(FLOW_STATUS, status);
        let other = psap.unwrap_or(phone);
        for (code, bandwidth) in [
            (MAX_REQUESTED_BANDWIDTH_UL, other.bandwidth.or(phone.bandwidth)),
            (MAX_REQUESTED_BANDWIDTH_DL, phone.bandwidth.or(other.bandwidth)),
            (RS_BANDWIDTH, phone.rs.max(other.rs)),
            (RR_BANDWIDTH, phone.rr.max(other.rr)),
        ] {
            bandwidth.into_iter().for_each(|bits| _ = avps.number(code, bits));
        }
        for (stream, way, offered) in
            [(Some(phone), "uplink", !self.psap_offered), (psap, "downlink", self.psap_offered)]
        {
            if let Some(stream) = stream.filter(|stream| stream.codecs.starts_with("m=")) {
                let role = if offered { "offer" } else { "answer" };
                avps.bytes(CODEC_DATA, format!("{way}\n{role}\n{}", stream.codecs));
            }
        }
        avps
    }
}
