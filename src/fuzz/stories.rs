//! The seeds of the `pipeline` target.
//!
//! A story is a byte that picks one of [`CONFIGS`], and then records: who sends, what pause follows, and a message.
//! No mutation would guess a token, so a message names header lines that its sender was last sent: `$V` the Vias,
//! `$E` the Record-Routes, `$R` those as Routes, `$P` the Path as a Route, and `$S` the Security-Server as a
//! Security-Verify. `$L` is the length of the body. `$B` is many bytes and `$H` many headers, to reach the limits.

use super::record;
use crate::sip::Transport::{self, ProtectedUdp, Tcp, Udp};

pub const COMMON: &str = "
    port = [{ device = 'net_null0', addresses = ['198.18.0.1/24', 'fd00:5060::1/64'] }]
    core.next_hops = ['198.18.0.2:5070']
    sip.max_registrations = 100
    sip.probe_interval = 0
    emergency.resource_priority = 'esnet.1'
";
pub const CONFIGS: [&str; 3] = [
    "emergency.ecscf = ['198.18.0.3:5080', '198.18.0.4:5080']
     emergency.country = 'DE'
     pcscf.network = 'visited.example'",
    "emergency.ecscf = ['198.18.0.3:5080', 'sip:198.18.0.4:5080;transport=tcp']
     rx = { pcrfs = '10.0.0.1', host = 'pcscf.ims.example.net', wait_ms = 50 }",
    "emergency.ecscf = ['sip:198.18.0.3:5080;transport=tcp']
     emergency.unmarked = 'redirect'
     emergency.anonymous = 'reject'
     core.large_over_tcp = true
     pcscf.unregistered = 'reject'",
];
pub const WITH_RX: u8 = 1;

pub const SENDERS: [(&str, Transport); 8] = [
    ("192.0.2.10:5060", Udp),
    ("[2001:db8::7]:5062", Udp),
    ("192.0.2.10:40000", Tcp),
    ("192.0.2.10:6001", ProtectedUdp),
    ("198.18.0.2:5070", Udp),
    ("198.18.0.3:5080", Udp),
    ("198.18.0.4:5080", Udp),
    ("198.18.0.3:5080", Tcp),
];
const PHONE: u8 = 0;
const PHONE_6: u8 = 1;
const PHONE_TCP: u8 = 2;
const PHONE_ESP: u8 = 3;
const CORE: u8 = 4;
const ECSCF: u8 = 5;
const ECSCF_2: u8 = 6;
pub const PCRF: u8 = 8;

/// In the byte of the pause: the control thread does not run.
pub const STALLED: u8 = 8;
const BRIEF: u8 = 1;
const UNTIL_FAILOVER: u8 = 5;

const SOS: &str = "urn:service:sos";
const FORGED: &str = "P-Asserted-Identity: \"Forged\" <sip:boss@ims>\r\nResource-Priority: ets.0\r\n\
    Priority: psap-callback\r\nP-Served-User: <sip:a@ims>\r\nP-Preferred-Identity: <tel:+1555>\r\n\
    P-Access-Network-Info: 3GPP-NR;utran-cell-id-3gpp=00101000001000000001, ADSL;network-provided\r\n";
const SDP: &str = "Content-Type: application/sdp\r\n\r\no=- 1 1 IN IP4 x\r\nc=IN IP4 192.0.2.10\r\n\
    m=audio 4000 RTP/AVP 97\r\nb=AS:41\r\nb=RS:6\r\na=rtcp:4001\r\na=sendrecv\r\na=rtpmap:97 AMR/8000\r\n";

/// Expands a message's `$`s.
pub fn fill<'a>(template: &[u8], lines: impl Fn(u8) -> &'a [u8]) -> Vec<u8> {
    const MOST_DOLLARS: usize = 16;
    let body = memchr::memmem::find(template, b"\r\n\r\n").map_or(0, |at| template.len() - at - 4);
    let (mut message, mut used) = (Vec::new(), 0);
    for at in memchr::memchr_iter(b'$', template).take(MOST_DOLLARS) {
        let text = match template.get(at + 1) {
            Some(b'L') => body.to_string().into(),
            Some(b'B') => vec![b'a'; 32_400],
            Some(b'H') => b"a:\n".repeat(250),
            Some(&letter @ (b'V' | b'E' | b'R' | b'P' | b'S')) => lines(letter).into(),
            _ => continue,
        };
        message.extend_from_slice(&template[std::mem::replace(&mut used, at + 2)..at]);
        message.extend_from_slice(&text);
    }
    message.extend(&template[used..]);
    message
}

/// `more` is header lines, and perhaps an empty line and a body.
fn step(sender: u8, first: &str, method: &str, to_tag: &str, more: &str) -> Vec<u8> {
    let end = if more.contains("\r\n\r\n") { "" } else { "\r\n" };
    let rest =
        format!("From: <sip:a@ims>;tag=a\r\nTo: <sip:a@ims>{to_tag}\r\nCall-ID: c\r\nCSeq: 1 {method}");
    record([sender, BRIEF], format!("{first}{rest}\r\nContent-Length: $L\r\n{more}{end}"))
}

fn request(sender: u8, method: &str, uri: &str, more: &str) -> Vec<u8> {
    let (address, _) = SENDERS[usize::from(sender)];
    let via = if sender == PHONE_ESP { "192.0.2.10:6000" } else { address };
    let branch = if more.contains("$R") { method } else { "1" };
    let first = format!(
        "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP {via};branch=z9hG4bK{branch};oc;rport\r\nMax-Forwards: 70\r\n"
    );
    step(sender, &first, method, if more.contains("$R") || method == "ACK" { ";tag=b" } else { "" }, more)
}

fn response(sender: u8, code: u16, method: &str, more: &str) -> Vec<u8> {
    step(sender, &format!("SIP/2.0 {code} Reason\r\n$V"), method, ";tag=b", more)
}

fn paused(mut step: Vec<u8>, pause: u8) -> Vec<u8> {
    step[super::MARK.len() + 1] = pause;
    step
}

fn call(caller: u8, uri: &str, callee: u8, more: &str) -> Vec<u8> {
    [
        request(caller, "INVITE", uri, &format!("{more}Contact: <sip:a@192.0.2.10;gr>\r\n{SDP}")),
        response(callee, 200, "INVITE", &format!("$EContact: <sip:b@b>\r\nP-Charging-Vector: x\r\n{SDP}")),
        request(caller, "ACK", "sip:b@b", "$R"),
        request(callee, "BYE", "sip:a@192.0.2.10;gr", "$RPrivacy: id\r\n"),
        response(caller, 200, "BYE", ""),
    ]
    .concat()
}

fn registered(sender: u8, more: &str, mark: &str) -> Vec<u8> {
    let contact = format!("Contact: <sip:a@192.0.2.10{mark}>;expires=600\r\n");
    let learnt = "P-Associated-URI: <sip:a@ims>, <tel:+1555>\r\nService-Route: <sip:198.18.0.2:5070;lr>\r\n";
    [
        request(sender, "REGISTER", "sip:ims", &format!("{contact}{more}")),
        response(CORE, 200, "REGISTER", &format!("{contact}{learnt}")),
    ]
    .concat()
}

fn attached() -> Vec<u8> {
    let offer = "Contact: <sip:a@192.0.2.10:6000>\r\nRequire: sec-agree\r\nProxy-Require: sec-agree\r\n\
        Authorization: Digest username=\"a@ims\",response=\"1\",integrity-protected=yes\r\nSecurity-Client: \
        ipsec-3gpp;alg=hmac-sha-1-96;ealg=aes-cbc;spi-c=6001;spi-s=16001;port-c=6001;port-s=6000\r\n";
    let challenge = "WWW-Authenticate: Digest nonce=\"n\",ck=\"00112233445566778899aabbccddeeff\",\
        ik=\"ffeeddccbbaa99887766554433221100\"\r\n";
    [
        request(PHONE, "REGISTER", "sip:ims", offer),
        response(CORE, 401, "REGISTER", challenge),
        registered(PHONE_ESP, &format!("{offer}$S"), ":6000"),
    ]
    .concat()
}

/// An emergency call, about which the PCRF says something.
pub fn bearer(said: &[u8]) -> Vec<u8> {
    let contact = "Contact: <sip:a@192.0.2.10>;+sip.instance=\"<urn:gsma:imei:1>\"\r\n";
    [
        request(PHONE, "INVITE", SOS, &format!("{contact}{SDP}")),
        paused(record([PCRF, 0], said), 2),
        response(ECSCF, 200, "INVITE", &format!("$EContact: <sip:b@b>\r\n{SDP}")),
        record([PCRF, BRIEF], said),
        request(PHONE, "BYE", "sip:b@b", "$R"),
    ]
    .concat()
}

pub fn all() -> Vec<Vec<u8>> {
    let invite = || request(PHONE, "INVITE", SOS, "");
    let stories = [
        call(PHONE, SOS, ECSCF, FORGED),
        call(PHONE_TCP, "tel:112", ECSCF, ""),
        call(PHONE_6, "sip:b@ims", CORE, "Route: <sip:198.18.0.1;lr>, <sip:192.0.2.10>\r\n"),
        [registered(PHONE, "", ""), call(PHONE, "sip:b@ims", CORE, FORGED)].concat(),
        [
            registered(PHONE, "", ";sos"),
            invite(),
            call(CORE, "sip:a@192.0.2.10", PHONE, &format!("$P{FORGED}")),
        ]
        .concat(),
        [attached(), request(PHONE_ESP, "INVITE", SOS, "$S"), response(ECSCF, 180, "INVITE", "$E")].concat(),
        [
            invite(),
            response(ECSCF, 180, "INVITE", "$E"),
            request(PHONE, "CANCEL", SOS, ""),
            response(ECSCF, 487, "INVITE", ""),
            request(PHONE, "ACK", SOS, ""),
        ]
        .concat(),
        [
            invite(),
            response(ECSCF, 503, "INVITE", "Retry-After: 5\r\n"),
            response(ECSCF_2, 486, "INVITE", ""),
        ]
        .concat(),
        [paused(invite(), UNTIL_FAILOVER), paused(invite(), STALLED), response(ECSCF_2, 200, "INVITE", "")]
            .concat(),
        [
            request(PHONE, "OPTIONS", "sip:198.18.0.1", ""),
            request(PHONE_6, "MESSAGE", "urn:service:test.sos", "Proxy-Require: x\r\n"),
            record([PHONE, BRIEF], b"\0\x01\0\0\x21\x12\xa4\x42123456789012"),
        ]
        .concat(),
        [request(PHONE, "INVITE", SOS, "$H$H"), request(PHONE_TCP, "MESSAGE", SOS, "Subject: $B$B\r\n")]
            .concat(),
        bearer(&super::diameter::seeds()[0]),
    ];
    let configs = 0..CONFIGS.len() as u8;
    configs.flat_map(|config| stories.clone().map(|story| [vec![config], story].concat())).collect()
}
