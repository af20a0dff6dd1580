//! The phone in virtual time, with the test playing the network.

mod call;
mod domain;
mod input;
mod registration;

use std::collections::VecDeque;
use std::time::Duration;

use super::agent::{Attachment, Output};
use super::phone::Phone;
use super::report::Outcome;
use super::*;
use crate::emergency::{Caller, DialPlan};
use crate::pipeline::Flow;
use crate::port::sender::Agreement;
use crate::time::Time;

const PATH: &str = "Path: <sip:token@192.0.2.1;lr>\r\n";
const CHALLENGE: &str = "WWW-Authenticate: Digest realm=\"ims.example\", nonce=\"n\", qop=\"auth\"\r\n";
const TIMEOUT: Duration = Duration::from_secs(10);

fn keypad(is_live: bool) -> Keypad {
    Keypad { numbers: DialPlan::default(), caller: Caller::Registered, is_live, is_unmarked: false }
}

fn network(words: &str) -> Network {
    let has = |word| words.split(' ').any(|own| own == word);
    let [cs, ps, voims, ems, ecl, prefers_cs] = ["cs", "ps", "voims", "ems", "ecl", "prefer-cs"].map(has);
    Network { cs, ps, voims, ems, ecl, prefers_cs }
}

fn plan(dial: &str) -> Plan {
    Plan {
        dialled: keypad(!dial.starts_with("test")).dial(dial).unwrap(),
        payload: Payload::Voice,
        subscriber: None,
        imei: Imei::parse("352099001761481").unwrap(),
        access: None,
        place: None,
        network: network("ps voims ems ecl"),
        is_second_attempt: false,
        patience: Patience { timeout: TIMEOUT, ring: 3 * TIMEOUT, hold: Duration::from_secs(1) },
    }
}

fn subscribed(dial: &str, secrets: &str, is_at_home: bool) -> Plan {
    let subscriber = Subscriber::new("sim@ims.example", None, Secrets::from_file(secrets).unwrap()).unwrap();
    Plan { subscriber: Some(Subscriber { is_at_home, ..subscriber }), ..plan(dial) }
}

struct Sim<'a> {
    phone: Phone<'a>,
    now: Time,
    sent: VecDeque<(Flow, String)>,
    /// What the last message that was expected came on.
    flow: Flow,
    agreement: Option<Agreement>,
}

impl<'a> Sim<'a> {
    fn new(plan: &'a Plan) -> Self {
        let flow = Flow::udp(0, "192.0.2.1:5060".parse::<std::net::SocketAddr>().unwrap().into());
        let local = "192.0.2.10:5062".parse().unwrap();
        let attachment = Attachment { local, pcscf: flow, media_port: 4000, protected_ports: Ok(8000) };
        let phone = Phone::dial(plan, attachment, [7; 16], Time::default());
        Self { phone, now: Time::default(), sent: VecDeque::new(), flow, agreement: None }
    }

    /// All that the phone has sent, and that no test has taken.
    fn sent(&mut self) -> &mut VecDeque<(Flow, String)> {
        for output in self.phone.take_outputs() {
            match output {
                Output::Send(flow, bytes) => {
                    self.sent.push_back((flow, String::from_utf8_lossy(&bytes).into()))
                }
                Output::Protect(_, agreement) => self.agreement = Some(agreement),
            }
        }
        &mut self.sent
    }

    #[track_caller]
    fn expect(&mut self, start: &str) -> String {
        let (flow, message) = self.sent().pop_front().expect("the phone has sent nothing");
        assert!(message.starts_with(start), "{message}");
        self.flow = flow;
        message
    }

    fn advance(&mut self, span: Duration) {
        let end = self.now + span;
        while let Some(due) = self.phone.due().filter(|due| *due <= end) {
            self.phone.tick(due);
        }
        self.now = end;
    }

    fn deliver(&mut self, message: &str) {
        self.phone.on_message(self.flow, message.as_bytes(), self.now);
    }

    fn respond(&mut self, request: &str, code: u16, more: &str) {
        self.deliver(&response(request, code, more));
    }

    /// Challenges a registration, and grants it. Gives the second REGISTER.
    #[track_caller]
    fn register(&mut self, more: &str) -> String {
        let first = self.expect("REGISTER sip:ims.example ");
        self.respond(&first, 401, CHALLENGE);
        let second = self.expect("REGISTER sip:ims.example ");
        self.respond(&second, 200, more);
        second
    }

    /// Answers a call to `uri` and its BYE. Gives the INVITE.
    #[track_caller]
    fn complete(&mut self, uri: &str) -> String {
        let invite = self.expect(&format!("INVITE {uri} SIP/2.0"));
        self.respond(&invite, 200, "Contact: <sip:psap@192.0.2.9>\r\n");
        self.expect("ACK sip:psap@192.0.2.9 ");
        self.advance(Duration::from_secs(1));
        let bye = self.expect("BYE sip:psap@192.0.2.9 ");
        self.respond(&bye, 200, "");
        invite
    }

    /// Answers a call to `uri` with a 380 from the P-CSCF in [`PATH`].
    #[track_caller]
    fn redirect(&mut self, uri: &str, contact: &str, action: &str) {
        let invite = self.expect(&format!("INVITE {uri} SIP/2.0"));
        let from = PATH.replace("Path", "P-Asserted-Identity");
        self.respond(&invite, 380, &format!("{from}Contact: <{contact}>\r\n{}", advice(action)));
        self.expect(&format!("ACK {uri} "));
    }

    #[track_caller]
    fn ends(mut self, outcome: Outcome) -> Report {
        assert_eq!(self.sent().pop_front(), None);
        assert_eq!(self.phone.report().outcome, Some(outcome), "{:#?}", self.phone.report());
        self.phone.into_report()
    }
}

/// `more` is headers, and perhaps an empty line and a body.
fn response(request: &str, code: u16, more: &str) -> String {
    let copied =
        ["Via", "From", "Call-ID", "CSeq"].map(|name| format!("{name}: {}\r\n", header(request, name)));
    let to = header(request, "To").trim_end_matches(";tag=psap");
    let end = if more.contains("\r\n\r\n") { "" } else { "\r\n" };
    format!("SIP/2.0 {code} Reason\r\n{}To: {to};tag=psap\r\n{more}{end}", copied.concat())
}

fn advice(action: &str) -> String {
    format!(
        "Content-Type: application/3gpp-ims+xml\r\n\r\n<ims-3gpp version=\"1\"><alternative-service>\
         <type>emergency</type><reason>not here</reason><action>{action}</action></alternative-service></ims-3gpp>"
    )
}

fn header<'a>(message: &'a str, name: &str) -> &'a str {
    message.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).unwrap_or_default()
}

#[track_caller]
fn assert_has(message: &str, pieces: &[&str]) {
    pieces.iter().for_each(|piece| assert!(message.contains(piece), "no {piece} in\n{message}"));
}
