//! Asking LoST and HELD servers: one request to a connection, under a deadline, with no redirect or proxy.

use std::error::Error;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use http_body_util::{BodyExt, Limited};
use hyper::header::{ACCEPT, CACHE_CONTROL, CONTENT_TYPE, HOST};
use hyper::{Request, Uri as Url, body::Bytes};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout_at};
use tokio_rustls::TlsConnector;

use super::protocol::held::{self, ResponseTime};
use super::protocol::lost::{self, Found, Reply};
use super::service;
use crate::location::Location;
use crate::xml;

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

/// The system's resolver cannot be interrupted, so a dead one must not be given ever more to do.
static RESOLVING: Semaphore = Semaphore::const_new(64);

pub struct Client(pub TlsConnector);

pub fn port_of(url: &Url) -> u16 {
    url.port_u16().unwrap_or(if url.scheme_str() == Some("https") { 443 } else { 80 })
}

impl Client {
    pub async fn locate(
        &self,
        url: &Url,
        identity: Option<&str>,
        time: ResponseTime,
        deadline: Instant,
    ) -> Result<Location> {
        let answer = self.post(url, held::MEDIA_TYPE, held::request(time, identity), deadline).await?;
        Ok(held::parse_response(&answer)?)
    }

    /// `None` if the server knows of no PSAP there, for the service or a parent of it.
    pub async fn map(
        &self,
        url: &Url,
        location: &Location,
        service: &str,
        deadline: Instant,
    ) -> Result<Option<Found>> {
        let mut exists_elsewhere = false;
        for service in service::lineage(service) {
            let answer = self.post(url, lost::MEDIA_TYPE, lost::request(location, service), deadline).await?;
            match Reply::parse(&answer)? {
                // The parent's boundary may have places in it where the service has a PSAP of its own.
                Reply::Found(found) if exists_elsewhere => {
                    return Ok(Some(Found { areas: Vec::new(), civic: Vec::new(), ..found }));
                }
                Reply::Found(found) => return Ok(Some(found)),
                Reply::Error(name) if name == "notFound" => exists_elsewhere = true,
                Reply::Error(name) if name == "serviceNotImplemented" => {}
                Reply::Error(name) => return Err(format!("it answers {name}").into()),
                Reply::Redirect(target) => return Err(format!("it redirects to {target}").into()),
            }
        }
        Ok(None)
    }

    async fn post(&self, url: &Url, media_type: &str, body: String, deadline: Instant) -> Result<Bytes> {
        let authority = url.authority().ok_or("the URL has no host")?;
        let query = url.query().map(|query| format!("?{query}")).unwrap_or_default();
        let request = Request::post(url.path().to_owned() + &query)
            .header(HOST, authority.as_str())
            .header(CONTENT_TYPE, format!("{media_type};charset=utf-8"))
            .header(ACCEPT, media_type)
            .header(CACHE_CONTROL, "no-cache")
            .body(body)?;
        let asking = async {
            let host = authority.host().trim_matches(['[', ']']).to_owned();
            let stream = TcpStream::connect(&*resolve(host.clone(), port_of(url)).await?).await?;
            stream.set_nodelay(true)?;
            if url.scheme_str() == Some("https") {
                exchange(self.0.connect(ServerName::try_from(host)?, stream).await?, request).await
            } else {
                exchange(stream, request).await
            }
        };
        timeout_at(deadline, asking).await.map_err(|_| "no answer in time")?
    }
}

impl From<rustls::ClientConfig> for Client {
    fn from(config: rustls::ClientConfig) -> Self {
        Self(Arc::new(config).into())
    }
}

async fn resolve(host: String, port: u16) -> Result<Vec<SocketAddr>> {
    if let Ok(ip) = host.parse::<IpAddr>() {
        return Ok(vec![(ip, port).into()]);
    }
    let turn = RESOLVING.acquire().await?;
    let resolving = move || (host, port).to_socket_addrs().inspect(|_| drop(turn));
    Ok(tokio::task::spawn_blocking(resolving).await??.collect())
}

async fn exchange(stream: impl AsyncRead + AsyncWrite + Unpin, request: Request<String>) -> Result<Bytes> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    let reading = async {
        let response = sender.send_request(request).await?;
        if !response.status().is_success() {
            return Err(format!("it answers HTTP {}", response.status()).into());
        }
        Ok(Limited::new(response.into_body(), xml::LONGEST).collect().await?.to_bytes())
    };
    // The connection may end before its last bytes are read.
    tokio::select! {
        body = reading => body,
        Err(why) = connection => Err(why.into()),
    }
}
