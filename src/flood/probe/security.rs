//! Registering with sec-agree (TS 33.203 §7.2), at the phone and at the played core. No SIM is played: the
//! keys follow from the Call-ID, and the core takes any answer to its challenge.

use super::agent::{Agent, Io};
use super::message::Message;
use crate::net::esp::{Keys, LEAST_SPI, Suite};
use crate::pipeline::security::{Inlet, Mechanism, mechanism};
use crate::port::sender::Agreement;

const CLIENT_PORT: u16 = 6200;
pub const SERVER_PORT: u16 = 6201;
const NO_NONCE: &str = "nonce=\"\"";
const NONCE: &str = "nonce=\"c29zZWRnZS1mbG9vZC1yYW5kLWFuZC1hdXRuLTAwMDA=\"";
const AKA: &str = "algorithm=AKAv1-MD5";

/// Turns a plain REGISTER into the first one of the phone with this number.
pub fn with_offer(register: &str, number: u32) -> String {
    let inlet = |offset, port| Inlet { spi: LEAST_SPI + 2 * number + offset, port };
    let mut offer = Vec::new();
    // What most phones use.
    Mechanism { suite: Suite::Sha1Cbc, client: inlet(0, CLIENT_PORT), server: inlet(1, SERVER_PORT) }
        .write(&mut offer);
    let headers = format!(
        "Require: sec-agree\nProxy-Require: sec-agree\n{}: {}\nContent-Length",
        mechanism::CLIENT,
        String::from_utf8_lossy(&offer)
    );
    register
        .replace("Content-Length", &headers)
        .replace(NO_NONCE, &format!("{AKA},{NO_NONCE}"))
        .replace("[source_port]>", &format!("{SERVER_PORT}>"))
}

/// CK and IK.
fn keys(message: &Message<'_>) -> [[u8; 16]; 2] {
    let mut bytes = message.header("Call-ID").bytes().cycle().zip(0..);
    [(); 2].map(|()| [(); 16].map(|()| bytes.next().map_or(0, |(byte, place): (u8, u8)| byte ^ place)))
}

/// The header with which the core challenges this REGISTER, if it is a phone's first.
pub fn challenge(register: &Message<'_>) -> Option<String> {
    let credentials = register.header("Authorization");
    (credentials.contains(AKA) && credentials.contains(NO_NONCE)).then(|| {
        let [ck, ik] = keys(register).map(u128::from_be_bytes);
        format!("WWW-Authenticate: Digest realm=\"ims.example.net\",{NONCE},{AKA},ck=\"{ck:032x}\",ik=\"{ik:032x}\"\r\n")
    })
}

/// Sets up the SAs that a 401 offers, and registers under them. `None` if it offers none.
pub fn answer(
    phone: &mut Agent,
    first: &Message<'_>,
    challenge: &Message<'_>,
    io: &mut Io<'_>,
) -> Option<()> {
    let own = Mechanism::parse(first.header(mechanism::CLIENT).as_bytes())?;
    let target =
        challenge.list(mechanism::SERVER).filter_map(Mechanism::parse).find(|it| it.suite == own.suite)?;
    let [ck, ik] = keys(first);
    let agreement = Agreement { keys: Keys::new(own.suite, &ck, &ik), phone: own, target };
    io.wire.phones()?.protect(phone.local.ip, agreement);
    phone.local.port = SERVER_PORT;
    let kept =
        ["Contact", "Expires", "Supported", "Require", "Proxy-Require", mechanism::CLIENT, "Authorization"];
    let headers = kept.map(|name| first.lines(name)).concat().replace(NO_NONCE, NONCE)
        + &challenge.lines(mechanism::SERVER).replace(mechanism::SERVER, mechanism::VERIFY);
    phone.request("REGISTER", &headers, io);
    Some(())
}
