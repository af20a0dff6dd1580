//! The certificates of the LRF's HTTPS, in both directions.

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

use super::data::about;
use crate::{config, text};

const LARGEST_FILE: u64 = 4 << 20;

fn pem<T: PemObject>(key: &str, path: &Path) -> Result<Vec<T>, String> {
    read_pem(path).map_err(|why| about(key, path, why))
}

fn read_pem<T: PemObject>(path: &Path) -> Result<Vec<T>, String> {
    let text = text::read(path, LARGEST_FILE).map_err(|why| why.to_string())?.content;
    let items: Result<Vec<T>, _> = T::pem_slice_iter(text.as_bytes()).collect();
    let items = items.ok().filter(|items| !items.is_empty());
    items.ok_or("expected PEM, with a `-----BEGIN` line of the right kind".into())
}

/// For a client that trusts the authorities in a file, or else the host's.
pub fn trusting(ca: Option<&Path>) -> Result<ClientConfig, String> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match ca {
        Some(path) => read_pem::<CertificateDer>(path)?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    with_roots(roots)
}

pub fn client(config: &config::Lrf) -> Result<ClientConfig, String> {
    let is_secure = |url: &hyper::Uri| url.scheme_str() == Some("https");
    let is_needed = !config.location_hosts.is_empty() || config.lost.iter().chain(&config.lis).any(is_secure);
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match &config.ca {
        Some(path) => pem::<CertificateDer>("ca", path)?,
        None if is_needed => rustls_native_certs::load_native_certs().certs,
        None => Vec::new(),
    });
    if is_needed && roots.is_empty() {
        return Err(
            "lrf.ca: no certificate authority is known; name a PEM file, or install ca-certificates".into()
        );
    }
    with_roots(roots)
}

fn with_roots(roots: RootCertStore) -> Result<ClientConfig, String> {
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    Ok(builder.map_err(|why| why.to_string())?.with_root_certificates(roots).with_no_client_auth())
}

pub fn server(certificate: &Path, key: &Path) -> Result<TlsAcceptor, String> {
    let (chain, secret) = (pem("certificate", certificate)?, pem::<PrivateKeyDer>("key", key)?.remove(0));
    let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let config = builder.and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, secret));
    Ok(Arc::new(config.map_err(|why| about("key", key, why))?).into())
}

#[expect(deprecated)]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}
