//! What the admin port answers.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Query, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::map_response;
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Router};

use super::status::page;
use super::tap::capture::{Capture, Order};
use super::{Desk, Lease};
use crate::telemetry::exposition;
use crate::text::escaped;

const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; script-src 'self'; connect-src 'self'; \
                      img-src data:; form-action 'none'; frame-ancestors 'none'";
/// Long enough to notice that the last capture's reader has left.
const WAIT_FOR_TURN: Duration = Duration::from_secs(1);

type Refusal = (StatusCode, String);

pub fn router(desk: Arc<Desk>) -> Router {
    let elsewhere = "not found; there are /, /status, /metrics, /healthz, /readyz and /capture\n";
    Router::new()
        .route("/", get(front_page))
        .route("/page.js", get(([(header::CONTENT_TYPE, "text/javascript")], page::SCRIPT)))
        .route("/status", get(status))
        .route("/metrics", get(metrics))
        .route("/healthz", get(healthz))
        .route("/readyz", get(readyz))
        .route("/capture", get(capture))
        .fallback((StatusCode::NOT_FOUND, elsewhere))
        .layer(map_response(guard))
        .with_state(desk)
}

async fn guard(mut response: Response) -> Response {
    let mut set = |name, value| response.headers_mut().insert(name, HeaderValue::from_static(value));
    set(header::CACHE_CONTROL, "no-store");
    set(header::CONTENT_SECURITY_POLICY, POLICY);
    set(header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    if response.status() == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}

fn refusal(status: StatusCode, why: impl std::fmt::Display) -> Refusal {
    (status, format!("{why}\n"))
}

/// Whether the request brings the token. A wrong one is an error, so that nobody wonders where the callers are.
fn has_token(desk: &Desk, headers: &HeaderMap) -> Result<bool, Refusal> {
    let Some(given) = headers.get(header::AUTHORIZATION) else { return Ok(false) };
    match desk.token.load().as_ref() {
        Some(token) if token.is_in(given.as_bytes()) => Ok(true),
        _ => Err(refusal(
            StatusCode::UNAUTHORIZED,
            "that is not the token in the edge's state_dir/admin-token",
        )),
    }
}

fn probe(outcome: Result<(), String>, good: &'static str) -> Result<&'static str, Refusal> {
    outcome.map(|()| good).map_err(|why| refusal(StatusCode::SERVICE_UNAVAILABLE, why))
}

async fn healthz(State(desk): State<Arc<Desk>>) -> impl IntoResponse {
    probe(desk.health(), "ok\n")
}

async fn readyz(State(desk): State<Arc<Desk>>) -> impl IntoResponse {
    probe(desk.readiness(), "ready\n")
}

async fn metrics(State(desk): State<Arc<Desk>>) -> impl IntoResponse {
    let ready = desk.readiness().is_ok();
    exposition::render(&desk.fresh().metrics, ready)
        .map(|text| ([(header::CONTENT_TYPE, exposition::CONTENT_TYPE)], text))
        .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
}

async fn status(State(desk): State<Arc<Desk>>, headers: HeaderMap) -> impl IntoResponse {
    let report = desk.report(has_token(&desk, &headers)?);
    let json =
        serde_json::to_string(&report).map_err(|why| refusal(StatusCode::INTERNAL_SERVER_ERROR, why))?;
    Ok::<_, Refusal>(([(header::CONTENT_TYPE, "application/json")], escaped(&json)))
}

async fn front_page(State(desk): State<Arc<Desk>>, headers: HeaderMap) -> impl IntoResponse {
    has_token(&desk, &headers).map(|identities| {
        let report = desk.report(identities);
        Html(page::render(&report, &desk.fresh().history))
    })
}

async fn capture(
    State(desk): State<Arc<Desk>>,
    Extension(lease): Extension<Arc<Lease>>,
    headers: HeaderMap,
    Query(order): Query<Order>,
) -> Result<impl IntoResponse, Refusal> {
    if !has_token(&desk, &headers)? {
        return Err(refusal(
            StatusCode::UNAUTHORIZED,
            "a capture holds callers' identities, so it needs the token",
        ));
    }
    order.check().map_err(|why| refusal(StatusCode::BAD_REQUEST, why))?;
    let turn = tokio::time::timeout(WAIT_FOR_TURN, Arc::clone(&desk.capturing).lock_owned()).await;
    let turn = turn.map_err(|_| refusal(StatusCode::CONFLICT, "another capture is running"))?;
    let capture =
        Capture::start(desk, order, turn).map_err(|why| refusal(StatusCode::INTERNAL_SERVER_ERROR, why))?;
    lease.get_or_init(|| Duration::from_secs(order.seconds));
    let parts = futures_util::stream::unfold(capture, |mut capture| async move {
        capture.next_part().await.map(|part| (part, capture))
    });
    Ok(([(header::CONTENT_TYPE, "application/x-pcapng")], Body::from_stream(parts)))
}
