//! Answering a digest challenge (RFC 3261 §22.4, RFC 8760, RFC 3310).

use md5::{Digest, Md5};
use sha2::Sha256;

use super::hex;
use super::milenage::Vector;
use super::plan::Subscriber;
use super::sim_card::Verdict;
use crate::sip::{self, Message};

const AKA: &str = "AKAV1-MD5";

/// The request that the credentials are for.
pub struct Purpose<'a> {
    pub method: &'a str,
    pub uri: &'a str,
    pub cnonce: &'a str,
}

pub struct Credentials {
    /// With its line end.
    pub header: String,
    pub proof: Proof,
    /// The challenge says that earlier credentials were right, but late.
    pub were_stale: bool,
}

pub enum Proof {
    Password,
    Aka(Vector),
    /// It asks for another challenge.
    Resync,
}

/// Answers the first challenge of a 401 or a 407 that the subscriber has a secret for.
pub fn answer(
    response: &Message<'_>,
    who: &Subscriber,
    purpose: &Purpose<'_>,
) -> Result<Credentials, &'static str> {
    let mut fault = "it holds no digest challenge";
    for (asks, tells) in
        [("WWW-Authenticate", "Authorization"), ("Proxy-Authenticate", "Proxy-Authorization")]
    {
        for challenge in
            response.headers().filter(|it| it.is(asks)).filter_map(|it| Challenge::parse(it.value()))
        {
            match challenge.answer(tells, who, purpose) {
                Ok(credentials) => return Ok(credentials),
                Err(why) => fault = why,
            }
        }
    }
    Err(fault)
}

struct Challenge<'a> {
    realm: &'a str,
    nonce: &'a str,
    opaque: Option<&'a str>,
    algorithm: &'a str,
    qop: Option<&'a str>,
    is_stale: bool,
}

impl<'a> Challenge<'a> {
    fn parse(value: &'a [u8]) -> Option<Self> {
        value.get(.."Digest".len()).filter(|scheme| scheme.eq_ignore_ascii_case(b"Digest"))?;
        // These go back between quotes.
        let is_plain = |text: &&str| !text.contains(|it: char| it.is_control() || "\"\\".contains(it));
        let get = |name| str::from_utf8(sip::auth_params(value, name).next()?).ok().filter(is_plain);
        Some(Self {
            realm: get("realm")?,
            nonce: get("nonce")?,
            opaque: get("opaque"),
            algorithm: get("algorithm").unwrap_or("MD5"),
            qop: get("qop"),
            is_stale: get("stale").is_some_and(|stale| stale.eq_ignore_ascii_case("true")),
        })
    }

    fn answer(
        &self,
        name: &str,
        who: &Subscriber,
        purpose: &Purpose<'_>,
    ) -> Result<Credentials, &'static str> {
        let (Self { realm, nonce, algorithm, .. }, Purpose { method, uri, cnonce }) = (self, purpose);
        let known = algorithm.to_ascii_uppercase();
        let hash: fn(&[u8]) -> String = match known.as_str() {
            "MD5" | AKA => |text| hex(&Md5::digest(text)),
            "SHA-256" => |text| hex(&Sha256::digest(text)),
            _ => return Err("its algorithm is not MD5, SHA-256 or AKAv1-MD5"),
        };
        let mut more = self.opaque.map(|opaque| format!(",opaque=\"{opaque}\"")).unwrap_or_default();
        let quality = match self.qop {
            None => String::new(),
            Some(offered) if offered.split(',').any(|qop| qop.trim().eq_ignore_ascii_case("auth")) => {
                more += &format!(",qop=auth,nc=00000001,cnonce=\"{cnonce}\"");
                format!("00000001:{cnonce}:auth:")
            }
            Some(_) => return Err("it does not offer qop=auth"),
        };
        let (user, secrets) = (&who.private, &who.secrets);
        let first = |password: &[u8]| hash(&[format!("{user}:{realm}:").as_bytes(), password].concat());
        let (first, proof) = if known == AKA {
            match secrets.sim.as_ref().ok_or("it asks for IMS-AKA, and no K is given")?.authenticate(nonce)? {
                Verdict::Accepted(vector) => (first(&vector.res), Proof::Aka(vector)),
                Verdict::OutOfSync(auts) => {
                    more += &format!(",auts=\"{auts}\"");
                    (first(b""), Proof::Resync)
                }
            }
        } else {
            let password = secrets.password.as_ref().ok_or("it asks for a password, and none is given")?;
            (first(password.as_bytes()), Proof::Password)
        };
        let second = hash(format!("{method}:{uri}").as_bytes());
        let response = hash(format!("{first}:{nonce}:{quality}{second}").as_bytes());
        let header = format!(
            "{name}: Digest username=\"{user}\",realm=\"{realm}\",uri=\"{uri}\",nonce=\"{nonce}\",\
             response=\"{response}\",algorithm={algorithm}{more}\r\n"
        );
        Ok(Credentials { header, proof, were_stale: self.is_stale })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ue::Secrets;

    #[test]
    fn matches_the_examples_of_rfc_7616() {
        let secrets = Secrets::from_file("password=Circle of Life").unwrap();
        let who = Subscriber::new("Mufasa@example.org", None, secrets).unwrap();
        let cnonce = "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ";
        for (algorithm, response) in [
            ("MD5", "8ca523f5e9506fed4657c9700eebdbec"),
            ("SHA-256", "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"),
        ] {
            let challenge = format!(
                "Digest realm=\"http-auth@example.org\", qop=\"auth, auth-int\", algorithm={algorithm}, \
                 nonce=\"7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v\", opaque=\"x\""
            );
            let purpose = Purpose { method: "GET", uri: "/dir/index.html", cnonce };
            let header =
                Challenge::parse(challenge.as_bytes()).unwrap().answer("A", &who, &purpose).unwrap().header;
            assert!(header.contains(response) && header.contains("opaque=\"x\""), "{header}");
        }
    }
}
