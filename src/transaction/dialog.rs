//! A user agent's end of a dialog (RFC 3261 §12).

use std::net::SocketAddr;

use super::client::Outgoing;
use super::{Incoming, write_via};
use crate::pipeline::proxy::reply::own_tag;
use crate::pipeline::{Flow, Keys};
use crate::sip::{self, Address, Message, Name, Write};

#[derive(Clone, Default)]
pub struct Dialog {
    pub flow: Flow,
    pub call_id: Vec<u8>,
    /// The From and To of our requests.
    pub local: Vec<u8>,
    pub remote: Vec<u8>,
    pub target: Vec<u8>,
    pub routes: Vec<Vec<u8>>,
    pub cseq: u32,
}

impl Dialog {
    /// §12.1.1.
    pub fn accept(request: &Incoming<'_>) -> Self {
        let value = |name| request.message.value(name).unwrap_or_default();
        Self {
            flow: request.reply_to(),
            call_id: request.essentials.call_id.into(),
            local: [value(Name::To), b";tag=", &own_tag(request.id)].concat(),
            remote: value(Name::From).into(),
            target: contact(&request.message)
                .or(request.essentials.from.map(|from| from.uri))
                .unwrap_or(request.uri)
                .into(),
            routes: record_routes(&request.message),
            cseq: 0,
        }
    }

    /// Takes in the 2xx to the first request (§12.1.2).
    pub fn confirm(&mut self, response: &Message<'_>) {
        self.remote = response.value(Name::To).unwrap_or(&self.remote).into();
        self.target = contact(response).unwrap_or(&self.target).into();
        self.routes = record_routes(response).into_iter().rev().collect();
    }

    pub fn size(&self) -> usize {
        [&self.call_id, &self.local, &self.remote, &self.target]
            .into_iter()
            .chain(&self.routes)
            .map(Vec::len)
            .sum()
    }

    /// The next request, up to its Contact. `local` is where we listen.
    pub fn request(&mut self, keys: &Keys, method: &str, local: SocketAddr) -> Outgoing {
        self.cseq += 1;
        let (id, flow, mut out) = self.head(keys, method, local);
        self.write_contact(local, &mut out);
        (id, flow, out)
    }

    /// A request with the present CSeq, up to that header.
    pub fn head(&self, keys: &Keys, method: &str, local: SocketAddr) -> Outgoing {
        let parts = [&self.local, &self.remote, method.as_bytes()];
        let call = keys.digest(&self.call_id) ^ u64::from(self.cseq);
        let id = parts.into_iter().fold(call, |id, part| keys.digest_in(id, part));
        let mut out = Vec::new();
        write_via(out.put(method).put(" ").put(&self.target).put(" SIP/2.0\r\n"), self.flow, local, (id, 0));
        // A user agent may be behind NAT (RFC 3581).
        out.truncate(out.len() - "\r\n".len());
        out.put(";rport\r\n");
        self.routes.iter().for_each(|route| _ = out.put("Route: ").put(route).put("\r\n"));
        out.put("Max-Forwards: 70\r\nFrom: ").put(&self.local).put("\r\nTo: ").put(&self.remote);
        out.put("\r\nCall-ID: ").put(&self.call_id);
        out.put("\r\nCSeq: ").number(self.cseq.into()).put(" ").put(method).put("\r\n");
        (id, self.flow, out)
    }

    pub fn write_contact(&self, local: SocketAddr, out: &mut Vec<u8>) {
        out.put("Contact: <sip:").host_port(local.ip(), local.port());
        out.put(self.flow.transport.param()).put(">\r\n");
    }
}

fn contact<'a>(message: &Message<'a>) -> Option<&'a [u8]> {
    message.list(Name::Contact).next().and_then(Address::parse).map(|contact| contact.uri)
}

fn record_routes(message: &Message<'_>) -> Vec<Vec<u8>> {
    let headers = message.headers().filter(|header| header.is("Record-Route"));
    headers.flat_map(|header| sip::list(header.value())).map(Vec::from).collect()
}
