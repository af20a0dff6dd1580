//! The values of Security-Client, Security-Server and Security-Verify (RFC 3329 §2.2, TS 33.203 Annex H).

use crate::net::esp::{LEAST_SPI, Suite};
use crate::sip::{self, Message, Params, Write};

pub const CLIENT: &str = "Security-Client";
pub const SERVER: &str = "Security-Server";
pub const VERIFY: &str = "Security-Verify";

const NAME: &str = "ipsec-3gpp";

/// A protected port, and the SPI under which it receives.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Inlet {
    pub spi: u32,
    pub port: u16,
}

/// What one end says of itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mechanism {
    pub suite: Suite,
    pub client: Inlet,
    pub server: Inlet,
}

impl Mechanism {
    /// One value of a list, if it is ESP in transport mode with a suite that we have.
    pub fn parse(value: &[u8]) -> Option<Self> {
        let params = params(value)?;
        let is = |name, default: &str, wanted: &str| {
            params.get(name).unwrap_or(default.as_bytes()).eq_ignore_ascii_case(wanted.as_bytes())
        };
        let is_named = |suite: &Suite| is("alg", "", suite.names().0) && is("ealg", "null", suite.names().1);
        let inlet = |spi, port| {
            let spi = sip::number(params.get(spi)?).filter(|spi| *spi >= LEAST_SPI)?;
            let port = u16::try_from(sip::number(params.get(port)?)?).ok().filter(|port| *port != 0)?;
            Some(Inlet { spi, port })
        };
        let mechanism = Self {
            suite: Suite::ALL.into_iter().find(is_named)?,
            client: inlet("spi-c", "port-c")?,
            server: inlet("spi-s", "port-s")?,
        };
        (is("prot", "esp", "esp") && is("mod", "trans", "trans")).then_some(mechanism)
    }

    /// The values of all headers called `name` that are for IPsec, whether or not they parse.
    pub fn values<'a>(message: &Message<'a>, name: &'static str) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let headers = message.headers().filter(|header| header.name().eq_ignore_ascii_case(name.as_bytes()));
        headers.flat_map(|header| sip::list(header.value())).filter(|value| params(value).is_some())
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        let Self { suite, client, server } = *self;
        Self::write_suite(suite, out);
        out.put(";spi-c=").number(client.spi.into()).put(";spi-s=").number(server.spi.into());
        out.put(";port-c=").number(client.port.into()).put(";port-s=").number(server.port.into());
    }

    /// A value without SPIs and ports.
    pub fn write_suite(suite: Suite, out: &mut Vec<u8>) {
        let (alg, ealg) = suite.names();
        out.put(NAME).put(";prot=esp;mod=trans;alg=").put(alg).put(";ealg=").put(ealg);
    }
}

fn params(value: &[u8]) -> Option<Params<'_>> {
    let (name, params) = value.split_at(memchr::memchr(b';', value)?);
    name.trim_ascii_end().eq_ignore_ascii_case(NAME.as_bytes()).then_some(Params(params))
}

#[cfg(test)]
mod tests {
    use super::*;

    const OFFER: &str = "ipsec-3gpp;alg=hmac-sha-1-96;spi-c=4001;spi-s=4294967295;port-c=6100;port-s=6101";

    #[test]
    fn what_is_written_reads_back() {
        let offer = Mechanism::parse(OFFER.to_uppercase().replace(';', " ; ").as_bytes()).unwrap();
        assert_eq!((offer.suite, offer.server), (Suite::Sha1, Inlet { spi: u32::MAX, port: 6101 }));
        for suite in Suite::ALL {
            let (mechanism, mut text) = (Mechanism { suite, ..offer }, Vec::new());
            mechanism.write(&mut text);
            assert_eq!(Mechanism::parse(&text), Some(mechanism));
        }
    }

    #[test]
    fn what_we_cannot_set_up_is_skipped() {
        for (good, bad) in [
            ("ipsec-3gpp", "ipsec-ike"),
            ("hmac-sha-1-96", "null"),
            ("alg", "ealg=des-ede3-cbc;alg"),
            ("alg", "mod=UDP-enc-tun;alg"),
            ("alg", "prot=ah;alg"),
            ("4001", "0"),
            ("4294967295", "4294967296"),
            ("6100", "0"),
            ("6101", "65536"),
        ] {
            assert_eq!(Mechanism::parse(OFFER.replace(good, bad).as_bytes()), None, "{bad}");
        }
    }
}
