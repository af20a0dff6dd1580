//! `/metrics` alone, for a command that is no edge.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::{fmt, io, thread};

use axum::Router;
use axum::http::{StatusCode, header};
use axum::routing::get;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

use super::{MOST_CONNECTIONS, REFRESH_EVERY, answer};
use crate::telemetry::exposition::CONTENT_TYPE;

/// Serves until the process ends.
pub fn publish(
    listen: SocketAddr,
    render: impl Fn() -> Result<String, fmt::Error> + Clone + Send + Sync + 'static,
) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let listener = runtime.block_on(TcpListener::bind(listen))?;
    let page = move || {
        let page = render().map(|text| ([(header::CONTENT_TYPE, CONTENT_TYPE)], text));
        std::future::ready(page.or(Err(StatusCode::INTERNAL_SERVER_ERROR)))
    };
    let router = Router::new().route("/metrics", get(page));
    let serving = async move {
        let mut latest: VecDeque<JoinHandle<()>> = VecDeque::new();
        loop {
            match listener.accept().await {
                Ok((stream, _)) => {
                    latest.push_back(tokio::spawn(answer(stream, router.clone(), Arc::default())))
                }
                Err(_) => tokio::time::sleep(REFRESH_EVERY).await,
            }
            latest.drain(..latest.len().saturating_sub(MOST_CONNECTIONS)).for_each(|oldest| oldest.abort());
        }
    };
    thread::Builder::new().name("metrics".into()).spawn(move || runtime.block_on(serving)).map(drop)
}
