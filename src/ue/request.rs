//! What an INVITE, a MESSAGE or an eCall's INFO holds (TS 24.229 §5.1.6.8, RFC 6442, RFC 8147 §6).

use super::Dialled;
use super::agent::{Agent, Way};
use super::answer::{ADVICE, CONTROL};
use super::plan::{Msd, Payload, Place, Plan};
use super::registration::Binding;
use crate::location::pidf;
use crate::sip::Write;
use crate::transaction::Dialog;
use crate::xml;

pub const MMTEL: &str = ";+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mmtel\"";
const ANONYMOUS: &str = "\"Anonymous\" <sip:anonymous@anonymous.invalid>";
const MSD: &str = "EmergencyCallData.eCall.MSD";
const CODECS: &str = "RTP/AVP 96 97 8 0\r\na=rtpmap:96 AMR-WB/16000\r\na=rtpmap:97 AMR/8000\r\n\
                      a=rtpmap:8 PCMA/8000\r\na=rtpmap:0 PCMU/8000\r\na=sendrecv\r\n";

/// The request that starts a call.
pub struct Request {
    pub method: &'static str,
    pub uri: String,
    pub way: Way,
    pub dialog: Dialog,
    /// The further headers, and the body.
    pub rest: Vec<u8>,
    /// The Content-ID of its MSD.
    pub msd_id: Option<String>,
}

impl Request {
    pub fn new(agent: &mut Agent, plan: &Plan, dialled: &Dialled, binding: Option<&Binding>) -> Self {
        let way = binding.map_or_else(|| agent.plain_way(), |binding| binding.way.clone());
        let pcscf = way.flow.remote.to_string();
        let uri = dialled.uri(plan.subscriber.as_ref().map_or(&pcscf, |subscriber| &subscriber.domain));
        let identities = binding.map_or(&[][..], |binding| &binding.identities);
        let from = identities.first().map(|uri| format!("<{}>", String::from_utf8_lossy(uri)));
        let mut dialog = agent.dialog(&way, from.as_deref().unwrap_or(ANONYMOUS), &uri, &uri);
        dialog.routes.push(format!("<sip:{pcscf}{};lr>", way.flow.transport.param()).into());
        dialog.routes.extend(binding.iter().flat_map(|binding| binding.service_route.clone()));

        let mut body = Body::default();
        body.headers.put(plan.access_header());
        for identity in identities {
            body.headers.put("P-Preferred-Identity: <").put(identity).put(">\r\n");
        }
        // Only a call that is known for an emergency may show the IMEI (RFC 7255 §4) and the place.
        let instance = if dialled.is_marked() { plan.imei.contact_param() } else { String::new() };
        body.headers.put(way.contact()).put(">").put(instance).put(MMTEL).put("\r\n");
        let (method, msd) = match &plan.payload {
            Payload::Text(text) => {
                body.add("text/plain;charset=UTF-8", "", text.as_bytes());
                ("MESSAGE", None)
            }
            Payload::Voice => ("INVITE", None),
            Payload::Ecall(msd) => ("INVITE", dialled.is_ecall().then_some(msd)),
        };
        if method == "INVITE" {
            body.add("application/sdp", "", offer(agent).as_bytes());
            body.headers.put("Allow: INVITE, ACK, CANCEL, BYE, INFO, MESSAGE, OPTIONS\r\n");
            body.headers.put("Accept: application/sdp, ").put(ADVICE);
            body.headers.put(msd.map(|_| format!(", {CONTROL}\r\nRecv-Info: {MSD}")).unwrap_or_default());
            body.headers.put("\r\n");
        }
        plan.place.iter().filter(|_| dialled.is_marked()).for_each(|place| body.add_place(agent, place));
        let msd_id = msd.map(|msd| body.add_msd(agent, msd, ";handling=optional"));
        Self { method, uri, way, dialog, rest: body.finish(agent), msd_id }
    }
}

/// The rest of the INFO that brings a PSAP the MSD again.
pub fn msd_info(agent: &mut Agent, msd: &Msd) -> Vec<u8> {
    let mut body = Body::default();
    body.headers.put("Info-Package: ").put(MSD).put("\r\nContent-Disposition: Info-Package\r\n");
    body.add_msd(agent, msd, "");
    body.finish(agent)
}

impl Plan {
    pub(super) fn access_header(&self) -> String {
        self.access.as_ref().map(|value| format!("P-Access-Network-Info: {value}\r\n")).unwrap_or_default()
    }
}

fn offer(agent: &mut Agent) -> String {
    let (ip, port) = (agent.attachment.local.ip(), agent.attachment.media_port);
    let address = format!("IN IP{} {ip}", if ip.is_ipv4() { 4 } else { 6 });
    let session = agent.random() as u32;
    format!("v=0\r\no=- {session} 1 {address}\r\ns=-\r\nc={address}\r\nt=0 0\r\nm=audio {port} {CODECS}")
}

/// The parts of a message, and its headers, some of which point at them.
#[derive(Default)]
struct Body {
    headers: Vec<u8>,
    /// Each with its own headers.
    parts: Vec<(String, Vec<u8>)>,
    has_references: bool,
}

impl Body {
    fn add(&mut self, media_type: &str, headers: &str, content: &[u8]) {
        self.parts.push((format!("Content-Type: {media_type}\r\n{headers}"), content.into()));
    }

    /// Gives its Content-ID.
    fn add_referenced(
        &mut self,
        agent: &mut Agent,
        media_type: &str,
        handling: &str,
        content: &[u8],
    ) -> String {
        let id = agent.word() + "@phone.invalid";
        let headers = format!("Content-ID: <{id}>\r\nContent-Disposition: by-reference{handling}\r\n");
        self.add(media_type, &headers, content);
        self.has_references = true;
        id
    }

    fn add_place(&mut self, agent: &mut Agent, place: &Place) {
        let uri = match place {
            Place::Reference(uri) => uri.clone(),
            Place::Value(document) => {
                let document = [xml::DECLARATION, document].concat();
                let id =
                    self.add_referenced(agent, pidf::MEDIA_TYPE, ";handling=optional", document.as_bytes());
                format!("cid:{id}")
            }
        };
        self.headers.put("Geolocation: <").put(uri).put(">\r\nGeolocation-Routing: yes\r\n");
    }

    fn add_msd(&mut self, agent: &mut Agent, msd: &Msd, handling: &str) -> String {
        let id = self.add_referenced(agent, &format!("application/{MSD}"), handling, &msd.0);
        self.headers.put("Call-Info: <cid:").put(&id).put(">;purpose=").put(MSD).put("\r\n");
        id
    }

    fn finish(mut self, agent: &mut Agent) -> Vec<u8> {
        let mut content = Vec::new();
        if let ([(headers, only)], false) = (&self.parts[..], self.has_references) {
            self.headers.put(headers);
            content.put(only);
        } else {
            let boundary = agent.word();
            self.headers.put("Content-Type: multipart/mixed;boundary=").put(&boundary).put("\r\n");
            for (headers, part) in &self.parts {
                content.put("--").put(&boundary).put("\r\n").put(headers).put("\r\n").put(part).put("\r\n");
            }
            content.put("--").put(&boundary).put("--\r\n");
        }
        self.headers.put("Content-Length: ").number(content.len() as u64).put("\r\n\r\n").put(content);
        self.headers
    }
}
