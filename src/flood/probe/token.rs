//! The messages that a caller can make from an emergency call of its own.

use super::agent::Dialog;
use super::call::Call;
use crate::net::Endpoint;

/// What a caller learns from an emergency call of its own, as templates.
pub struct Token {
    pub caller: Endpoint,
    /// A request within the call.
    pub request: String,
    /// Messages with the call's Route or Via, and another Call-ID.
    pub forgeries: Vec<String>,
    /// Ends the call; not a template.
    pub bye: String,
}

impl Token {
    /// What the caller of a held call can make of it.
    pub(super) fn of(call: &Call) -> Self {
        let caller = call.caller();
        let dialog = &caller.dialog;
        let request = |dialog: &Dialog, method| {
            dialog.head(method, "[sequence]", "SIP/2.0/UDP [source_host]:[source_port]", "[id]")
                + "Content-Length: 0\r\n"
        };
        let Dialog { local_party, remote_party, .. } = dialog;
        let response = format!(
            "SIP/2.0 200 OK\r\n{}From: {remote_party}\r\nTo: {local_party}\r\nCall-ID: [id]\r\n\
             CSeq: 1 OPTIONS\r\nContent-Length: 0\r\n",
            call.vias
        );
        let forgeries = [Some(request(dialog, "BYE")), (!call.vias.is_empty()).then_some(response)];
        Self {
            caller: caller.local,
            request: request(dialog, "INFO").replace("[source_port]", &caller.local.port.to_string()),
            forgeries: forgeries.iter().flatten().map(|text| text.replace(&dialog.call_id, "[id]")).collect(),
            bye: request(dialog, "BYE")
                .replace("[sequence]", &i32::MAX.to_string())
                .replace("[source_host]:[source_port]", &caller.local.to_string())
                .replace("[id]", &format!("{}bye", dialog.call_id))
                + "\r\n",
        }
    }
}
