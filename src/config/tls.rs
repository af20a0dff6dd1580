//! `[tls]`. Its files are read with the configuration, so `check` tries them and a reload takes up new ones.

use std::path::Path;
use std::sync::Arc;

use rustls::client::verify_server_cert_signed_by_trust_anchor as verify;
use rustls::crypto::CryptoProvider;
use rustls::crypto::ring::kx_group;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{CertificateError, ClientConfig, Error, RootCertStore, ServerConfig, crypto};

use super::key::Key;
use super::problem::{Problem, Result};
use super::values;
use crate::sip::Transport;
use crate::text;

const LARGEST_FILE: u64 = 4 << 20;
/// Where Debian and Red Hat keep the public authorities.
const SYSTEM_AUTHORITIES: [&str; 2] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt"];

#[derive(Clone, Debug)]
pub struct Tls {
    pub port: u16,
    /// For connections from each side, and for those that the edge makes.
    pub for_access: Arc<ServerConfig>,
    pub for_core: Arc<ServerConfig>,
    pub client: Arc<ClientConfig>,
}

pub fn tls(table: &Key, base_dir: &Path, warnings: &mut Vec<Problem>) -> Result<Option<Tls>> {
    let [certificate, key, port, ca, verify_core] =
        table.table(["certificate", "key", "port", "ca", "verify_core"])?;
    if !table.is_present() {
        return Ok(None);
    }
    #[expect(deprecated, reason = "ring has no post-quantum key exchange")]
    let provider = crypto::ring::default_provider();
    // Every peer has P-256 (RFC 8446 §9.1), and with P-384 a client could make its handshakes several times dearer.
    let provider =
        Arc::new(CryptoProvider { kx_groups: vec![kx_group::X25519, kx_group::SECP256R1], ..provider });
    let chain = certificates(&certificate, base_dir)?;
    warnings.extend(chain.first().and_then(out_of_date).map(|state| {
        certificate.problem(format!("this certificate {state}, so phones and servers will refuse it"))
    }));
    // Both may be in one file.
    let holder = if key.is_present() { &key } else { &certificate };
    let secret = PrivateKeyDer::from_pem_slice(&read(holder, base_dir)?)
        .map_err(|_| key.expected("a PEM file with a private key that has no passphrase"))?;
    let own = CertifiedKey::from_der(chain, secret, &provider).map_err(|error| match error {
        Error::InconsistentKeys(_) => {
            holder.problem("this is not the key of the first certificate in `certificate`")
        }
        Error::InvalidCertificate(_) => {
            certificate.problem(format!("expected an X.509 v3 certificate: {error}"))
        }
        _ => holder
            .problem(format!("expected an RSA key of 2,048 to 4,096 bits, P-256, P-384 or Ed25519: {error}")),
    })?;
    let own = Arc::new(SingleCertAndKey::from(own));

    let verify_core = verify_core.or(false, Key::boolean)?;
    let authorities = Arc::new(authorities(&ca, base_dir)?);
    if verify_core && !ca.is_present() {
        return Err(ca.expected("the authority of the core's certificates, since `verify_core` is on"));
    }
    let wrong = |error: &dyn std::fmt::Display| table.problem(error);
    let server = |verifier| {
        let builder =
            ServerConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
        let builder = builder.map_err(|error| wrong(&error))?.with_client_cert_verifier(verifier);
        Ok(Arc::new(builder.with_cert_resolver(own.clone())))
    };
    let of_core = match verify_core {
        true => WebPkiClientVerifier::builder_with_provider(authorities.clone(), provider.clone()).build(),
        false => Ok(WebPkiClientVerifier::no_client_auth()),
    };
    let client = ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
    let client = client.map_err(|error| wrong(&error))?.with_root_certificates(authorities);
    Ok(Some(Tls {
        port: port.or(Transport::Tls.default_port(), values::port_number)?,
        for_access: server(WebPkiClientVerifier::no_client_auth())?,
        for_core: server(of_core.map_err(|error| wrong(&error))?)?,
        client: client.with_client_cert_resolver(own.clone()).into(),
    }))
}

/// A verifier looks at the dates before it looks for an authority.
fn out_of_date(certificate: &CertificateDer<'_>) -> Option<&'static str> {
    let parsed = ParsedCertificate::try_from(certificate).ok()?;
    match verify(&parsed, &RootCertStore::empty(), &[], UnixTime::now(), &[]).err()? {
        Error::InvalidCertificate(CertificateError::Expired | CertificateError::ExpiredContext { .. }) => {
            Some("has expired")
        }
        Error::InvalidCertificate(CertificateError::NotValidYetContext { .. }) => Some("is not valid yet"),
        _ => None,
    }
}

fn authorities(key: &Key, base_dir: &Path) -> Result<RootCertStore> {
    let mut store = RootCertStore::empty();
    if !key.is_present() {
        let bundle = SYSTEM_AUTHORITIES.iter().find_map(|path| CertificateDer::pem_file_iter(path).ok());
        store.add_parsable_certificates(bundle.into_iter().flatten().flatten());
        return Ok(store);
    }
    for certificate in certificates(key, base_dir)? {
        store
            .add(certificate)
            .map_err(|error| key.problem(format!("this is no authority's certificate: {error}")))?;
    }
    Ok(store)
}

fn certificates(key: &Key, base_dir: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found =
        CertificateDer::pem_slice_iter(&read(key, base_dir)?).collect::<std::result::Result<Vec<_>, _>>();
    found.ok().filter(|all| !all.is_empty()).ok_or_else(|| {
        key.expected("a PEM file with `-----BEGIN CERTIFICATE-----`; `openssl x509 -inform der` converts one")
    })
}

/// Without the indentation that a pasted certificate may have.
fn read(key: &Key, base_dir: &Path) -> Result<Vec<u8>> {
    let path = base_dir.join(key.text("the path of a PEM file")?);
    let file = text::read(&path, LARGEST_FILE)
        .map_err(|why| key.problem(format!("cannot read {}: {why}", path.display())))?;
    let lines = file.content.split(['\r', '\n']).map(|line| line.trim_start_matches('\u{feff}').trim());
    Ok(lines.filter(|line| !line.is_empty()).collect::<Vec<_>>().join("\n").into())
}
