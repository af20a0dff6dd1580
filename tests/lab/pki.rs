//! Certificates, made by OpenSSL in the lab's directory.

use super::{Family, Host, Lab};

const NEW_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";

impl Lab {
    /// Writes `NAME.pem` and `NAME.key`.
    pub fn make_authority(&self, name: &str) {
        self.make_key(name, "");
    }

    /// Likewise, for a host's addresses and for `NAME.example`, signed by an authority.
    pub fn make_certificate(&self, name: &str, host: Host, authority: &str) {
        let ([v4, v6], authority) =
            ([Family::V4, Family::V6].map(|it| host.at(it).ip()), self.path(authority));
        let authority = authority.display();
        let more = format!(
            " -CA {authority}.pem -CAkey {authority}.key -addext basicConstraints=CA:FALSE \
             -addext subjectAltName=IP:{v4},IP:{v6},DNS:{name}.example"
        );
        self.make_key(name, &more);
    }

    fn make_key(&self, name: &str, more: &str) {
        let path = self.path(name).display().to_string();
        self.run(&format!(
            "openssl req -x509 {NEW_KEY} -subj /CN={name} -keyout {path}.key -out {path}.pem{more}"
        ));
    }
}
