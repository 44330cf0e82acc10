//! Metrics in Prometheus's text format. None may depend on which files are asked for.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};

/// Clones share the count.
#[derive(Clone, Default)]
pub struct Counter(Arc<AtomicU64>);

impl Counter {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Ordering::Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

/// A page of names, descriptions and values. A name that ends in `_total` is a counter's.
pub fn page(role: &str, metrics: &[(&str, &str, u64)]) -> Response {
    let lines = |&(name, help, value): &(&str, &str, u64)| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let name = format!("veilcast_{role}_{name}");
        format!("# HELP {name} {help}\n# TYPE {name} {kind}\n{name} {value}\n")
    };
    let text: String = metrics.iter().map(lines).collect();
    ([(CONTENT_TYPE, "text/plain; version=0.0.4")], text).into_response()
}
