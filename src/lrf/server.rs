//! The LRF's HTTP port: `/lost`, `/held` and `/held/<reference>`.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper::header::{ACCEPT, AUTHORIZATION, CACHE_CONTROL, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::Core;
use super::desk::Asker;
use super::protocol::{held, lost};
use super::tally::Trouble;
use crate::location::pidf;

const MOST_CONNECTIONS: usize = 256;
const LONGEST_HEAD: usize = 16 << 10;
const LONGEST_BODY: usize = 64 << 10;
/// For each of the handshake, the head and the body.
const PATIENCE: Duration = Duration::from_secs(5);
const LIFETIME: Duration = Duration::from_secs(120);

pub async fn serve(listener: TcpListener, core: Arc<Core>) {
    let mut connections: VecDeque<(IpAddr, JoinHandle<_>)> = VecDeque::new();
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            // With no descriptor free, trying again at once would spin.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        connections.retain(|(_, task)| !task.is_finished());
        if connections.len() == MOST_CONNECTIONS {
            // The address that has the most gives up its oldest, so that idle clients cannot keep a PSAP out.
            let share = |address| connections.iter().filter(|(other, _)| *other == address).count();
            let greediest = (0..MOST_CONNECTIONS).rev().max_by_key(|&place| share(connections[place].0));
            greediest.and_then(|place| connections.remove(place)).inspect(|(_, task)| task.abort());
            core.tally.count(Trouble::Busy);
        }
        let peer = peer.ip().to_canonical();
        connections
            .push_back((peer, tokio::spawn(timeout(LIFETIME, secure(stream, peer, Arc::clone(&core))))));
        tokio::task::yield_now().await;
    }
}

async fn secure(stream: TcpStream, peer: IpAddr, core: Arc<Core>) {
    let _ = stream.set_nodelay(true);
    let Some(acceptor) = core.setup.load().acceptor.clone() else {
        return converse(stream, peer, &core).await;
    };
    if let Ok(Ok(stream)) = timeout(PATIENCE, acceptor.accept(stream)).await {
        converse(stream, peer, &core).await;
    }
}

async fn converse(stream: impl AsyncRead + AsyncWrite + Unpin, peer: IpAddr, core: &Core) {
    let service = service_fn(|request| async move {
        let (status, (media_type, body)) = match answer(request, peer, core).await {
            Ok(content) => (StatusCode::OK, content),
            Err(status) => (status, ("text/plain", format!("{status}\n"))),
        };
        let mut response = Response::new(body);
        *response.status_mut() = status;
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
        response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        Ok::<_, Infallible>(response)
    });
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(PATIENCE)
        .max_buf_size(LONGEST_HEAD)
        .half_close(true);
    // A client's fault is its own concern, and logging it would let anyone fill the log.
    let _ = builder.serve_connection(TokioIo::new(stream), service).await;
}

/// Errors of LoST and HELD travel in a 200 (RFC 5222 §14, RFC 5985 §8).
async fn answer(
    request: Request<Incoming>,
    address: IpAddr,
    core: &Core,
) -> Result<(&'static str, String), StatusCode> {
    let (head, body) = request.into_parts();
    let body = timeout(PATIENCE, Limited::new(body, LONGEST_BODY).collect()).await;
    let body = body.or(Err(StatusCode::REQUEST_TIMEOUT))?.or(Err(StatusCode::PAYLOAD_TOO_LARGE))?.to_bytes();
    let header = |name| head.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or("");
    let path = head.uri.path().trim_end_matches('/');
    match (&head.method, path, path.strip_prefix("/held/")) {
        (&Method::POST, "/lost", _) => Ok((lost::MEDIA_TYPE, core.setup.load().find_service(&body))),
        (&Method::POST, "/held", _) => {
            let bearer =
                header(AUTHORIZATION).split_once(' ').filter(|(it, _)| it.eq_ignore_ascii_case("Bearer"));
            let asker = Asker { address, token: bearer.map_or("", |(_, token)| token.trim()).as_bytes() };
            Ok((held::MEDIA_TYPE, core.fetch_by_key(&asker, &body).await.ok_or(StatusCode::FORBIDDEN)?))
        }
        (&Method::POST, _, Some(secret)) => {
            core.dereference(secret, Some(&body), false).await.ok_or(StatusCode::NOT_FOUND)
        }
        (&Method::GET, _, Some(secret)) => {
            let bare = header(ACCEPT).contains(pidf::MEDIA_TYPE);
            core.dereference(secret, None, bare).await.ok_or(StatusCode::NOT_FOUND)
        }
        (_, "/lost" | "/held", _) | (_, _, Some(_)) => Err(StatusCode::METHOD_NOT_ALLOWED),
        _ => Err(StatusCode::NOT_FOUND),
    }
}
