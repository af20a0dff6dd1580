//! The phone's side of an emergency call (TS 23.167 §6.1 and §7.1; TS 24.229 §5.1.6).
//!
//! A [`Phone`] places one call. Messages and the time go in, and messages and a [`Report`] come out. Only the
//! [`Handset`] around it has sockets and a clock.

mod agent;
mod answer;
mod dial;
mod digest;
mod domain;
mod handset;
mod milenage;
mod phone;
mod plan;
mod probe;
mod registration;
mod report;
mod request;
mod secrets;
mod session;
mod sim_card;
#[cfg(test)]
mod tests;

pub use self::dial::{Dialled, Keypad};
pub use self::domain::{Domain, Network};
pub use self::handset::Handset;
pub use self::plan::{Imei, Ipsec, Msd, Patience, Payload, Place, Plan, Subscriber, access_info};
pub use self::probe::Probe;
pub use self::report::{Kind, Report, Step};
pub use self::secrets::Secrets;

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// White space and a leading `0x` are left out.
fn unhex(text: &str) -> Option<Vec<u8>> {
    let digits = text.trim().trim_start_matches("0x").chars().filter(|letter| !letter.is_whitespace());
    let digits: Vec<u32> = digits.map(|digit| digit.to_digit(16)).collect::<Option<_>>()?;
    let (pairs, odd) = digits.as_chunks();
    odd.is_empty().then(|| pairs.iter().map(|[high, low]| (high << 4 | low) as u8).collect())
}
