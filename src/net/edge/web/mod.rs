//! What an edge serves to its clients.

mod access_log;
mod cors;
mod files;
mod media;
mod operator;
mod reader;
mod target;
mod visits;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::header::{ALLOW, HOST};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode, Version};
use axum::response::{IntoResponse, Response};
use tokio::sync::watch;

pub use self::access_log::AccessLog;
#[cfg(any(test, feature = "fuzzing"))]
pub use self::target::Path;
use self::visits::{Visit, Visits};
use super::context::Context;
use super::serving::Serving;
use crate::net::error::Result;
use crate::net::http::response::Refusal;
use crate::net::http::socket::Peer;

pub struct Web {
    edge: Arc<Context>,
    serving: watch::Receiver<Serving>,
    visits: Visits,
    pub log: Option<Arc<AccessLog>>,
}

impl Web {
    pub fn new(edge: Arc<Context>, serving: watch::Receiver<Serving>) -> Result<Self> {
        let log = match &edge.config.access_log {
            Some(path) => {
                edge.trust.guard().check(path)?;
                Some(Arc::new(AccessLog::open(path)?))
            }
            None => None,
        };
        Ok(Self { edge, serving, visits: Visits::new(), log })
    }

    pub fn router(self) -> Router {
        Router::new().fallback(answer).with_state(Arc::new(self))
    }
}

async fn answer(State(web): State<Arc<Web>>, request: Request) -> Response {
    let (request, _) = request.into_parts();
    let peer = request.extensions.get::<Peer>().expect("the server adds it");
    if let Some(page) = operator::page(&web, &request, peer) {
        return refusal_of(&request).unwrap_or(page);
    }
    let visit = Visit::begin(&web, &request, peer);
    let allowed = &web.edge.config.cors;
    let mut response = match cors::preflight(allowed, &request).or_else(|| refusal_of(&request)) {
        Some(response) => response,
        None => files::answer(&web, &request, peer).await.into_response(),
    };
    cors::allow(allowed, &request.headers, response.headers_mut());
    visit.follow(response)
}

/// For a request that is wrong whatever its path.
fn refusal_of(request: &Parts) -> Option<Response> {
    let hosts = request.headers.get_all(HOST).iter().count();
    if hosts > 1 || (hosts == 0 && request.version == Version::HTTP_11) {
        let refusal = Refusal::new(StatusCode::BAD_REQUEST, "a request needs one Host header");
        return Some(refusal.into_response());
    }
    if request.method != Method::GET && request.method != Method::HEAD {
        let refusal = Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "files can only be read");
        return Some(([(ALLOW, "GET, HEAD")], refusal).into_response());
    }
    None
}
