//! Follows each client's request to its end, for the metrics and the access log.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use axum::body::{Body, Bytes, HttpBody};
use axum::http::request::Parts;
use axum::response::Response;
use hyper::body::{Frame, SizeHint};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;

use super::Web;
use super::access_log::Entry;
use crate::net::http::socket::Peer;

/// The histogram's bounds, in seconds.
const LATENCIES: [f64; 9] = [0.001, 0.005, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 60.0];
/// What nginx logs for a client that left before its answer.
const NOT_ANSWERED: u16 = 499;

pub struct Visits {
    requests: Counter,
    statuses: Family<[(&'static str, u16); 1], Counter>,
    hits: Counter,
    misses: Counter,
    bytes: Counter,
    broken: Counter,
    latency: Histogram,
}

impl Visits {
    pub fn new() -> Self {
        Self {
            requests: Counter::default(),
            statuses: Family::default(),
            hits: Counter::default(),
            misses: Counter::default(),
            bytes: Counter::default(),
            broken: Counter::default(),
            latency: Histogram::new(LATENCIES),
        }
    }

    pub fn count_lookup(&self, is_miss: bool) {
        let counter = if is_miss { &self.misses } else { &self.hits };
        counter.inc();
    }

    pub fn register(&self, registry: &mut Registry) {
        let registry = registry.sub_registry_with_prefix("client");
        for (name, help, counter) in [
            ("requests", "Requests from clients", &self.requests),
            ("hits", "Bodies that came from kept or pinned files", &self.hits),
            ("misses", "Bodies that had to wait for a broadcast", &self.misses),
            ("bytes", "Bytes of bodies sent", &self.bytes),
            ("broken", "Responses that the edge broke off", &self.broken),
        ] {
            registry.register(name, help, counter.clone());
        }
        registry.register("responses", "Responses, by their status", self.statuses.clone());
        registry.register(
            "latency_seconds",
            "Time to a response's first byte",
            self.latency.clone(),
        );
    }
}

/// It is recorded when it is dropped, which a client that hangs up also brings about.
pub struct Visit {
    web: Arc<Web>,
    started: Instant,
    entry: Option<Entry>,
    status: Option<u16>,
    bytes: u64,
    body: Body,
}

impl Visit {
    pub fn begin(web: &Arc<Web>, request: &Parts, peer: &Peer) -> Self {
        web.visits.requests.inc();
        let entry = web.log.is_some().then(|| Entry::new(request, peer.address));
        Self {
            web: web.clone(),
            started: Instant::now(),
            entry,
            status: None,
            bytes: 0,
            body: Body::empty(),
        }
    }

    pub fn follow(mut self, response: Response) -> Response {
        let status = response.status().as_u16();
        let visits = &self.web.visits;
        visits.statuses.get_or_create(&[("status", status)]).inc();
        visits.latency.observe(self.started.elapsed().as_secs_f64());
        response.map(|body| {
            self.status = Some(status);
            self.body = body;
            Body::new(self)
        })
    }
}

impl HttpBody for Visit {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        match &frame {
            Some(Ok(frame)) => {
                let len = frame.data_ref().map_or(0, |data| data.len() as u64);
                self.bytes += len;
                self.web.visits.bytes.inc_by(len);
            }
            Some(Err(_)) => {
                self.web.visits.broken.inc();
            }
            None => {}
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        if let Some(log) = &self.web.log
            && let Some(entry) = &self.entry
        {
            log.write(entry, self.status.unwrap_or(NOT_ANSWERED), self.bytes);
        }
    }
}
