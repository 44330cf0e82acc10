//! Follows each client's request to its end, for the metrics and the access log.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use std::time::Instant;

use axum::body::{Body, Bytes, HttpBody};
use axum::http::request::Parts;
use axum::response::Response;
use hyper::body::{Frame, SizeHint};

use super::Web;
use super::access_log::Entry;
use crate::net::http::socket::Peer;
use crate::net::metrics::Page;
use crate::net::system::locked;

/// The histogram's bounds, in seconds.
const LATENCIES: [f64; 10] = [0.001, 0.005, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 60.0, f64::INFINITY];
/// What nginx logs for a client that left before its answer.
const NOT_ANSWERED: u16 = 499;

#[derive(Default)]
pub struct Visits(Mutex<Totals>);

#[derive(Clone, Default)]
struct Totals {
    requests: u64,
    statuses: BTreeMap<u16, u64>,
    hits: u64,
    misses: u64,
    bytes: u64,
    broken: u64,
    /// How many answers took no longer than each bound.
    latencies: [u64; LATENCIES.len()],
    seconds: f64,
}

impl Visits {
    pub fn count_lookup(&self, is_miss: bool) {
        let totals = &mut *locked(&self.0);
        *if is_miss { &mut totals.misses } else { &mut totals.hits } += 1;
    }

    pub fn add_to(&self, page: Page) -> Page {
        let totals = locked(&self.0).clone();
        let statuses =
            totals.statuses.iter().map(|(it, count)| (format!("{{status=\"{it}\"}}"), count));
        let bucket = |(bound, count): (f64, u64)| {
            let bound = if bound.is_finite() { bound.to_string() } else { "+Inf".to_owned() };
            (format!("_bucket{{le=\"{bound}\"}}"), count as f64)
        };
        let answers = totals.latencies[LATENCIES.len() - 1] as f64;
        let sums = [("_sum".to_owned(), totals.seconds), ("_count".to_owned(), answers)];
        let histogram = LATENCIES.into_iter().zip(totals.latencies).map(bucket).chain(sums);
        page.add("client_requests_total", "Requests from clients.", totals.requests)
            .family("client_responses_total", "counter", "Responses, by their status.", statuses)
            .add("client_hits_total", "Bodies that came from kept or pinned files.", totals.hits)
            .add("client_misses_total", "Bodies that had to wait for a broadcast.", totals.misses)
            .add("client_bytes_total", "Bytes of bodies sent.", totals.bytes)
            .add("client_broken_total", "Responses that the edge broke off.", totals.broken)
            .family(
                "client_latency_seconds",
                "histogram",
                "Time to a response's first byte.",
                histogram,
            )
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
        locked(&web.visits.0).requests += 1;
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
        let seconds = self.started.elapsed().as_secs_f64();
        let status = response.status().as_u16();
        let mut totals = locked(&self.web.visits.0);
        *totals.statuses.entry(status).or_default() += 1;
        totals.seconds += seconds;
        let buckets = totals.latencies.iter_mut().zip(LATENCIES);
        for (count, bound) in buckets {
            *count += u64::from(seconds <= bound);
        }
        drop(totals);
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
        let data = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref());
        let len = data.map_or(0, |data| data.len() as u64);
        self.bytes += len;
        let mut totals = locked(&self.web.visits.0);
        totals.bytes += len;
        totals.broken += u64::from(matches!(frame, Some(Err(_))));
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
        if let Some((log, entry)) = self.web.log.as_ref().zip(self.entry.as_ref()) {
            log.write(entry, self.status.unwrap_or(NOT_ANSWERED), self.bytes);
        }
    }
}
