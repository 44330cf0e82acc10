//! Metrics in Prometheus's text format.

use std::fmt::{Display, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};

use super::protocol::Cargo;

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

/// How many transfers of one kind there were, and how their bytes travelled.
#[derive(Clone, Default)]
pub struct Carried {
    pub transfers: Counter,
    pub http_bytes: Counter,
    pub multicast_bytes: Counter,
}

#[derive(Clone, Default)]
pub struct Transfers([Carried; 3]);

impl Transfers {
    pub fn of(&self, cargo: Cargo) -> &Carried {
        &self.0[cargo as usize]
    }
}

pub struct Page {
    role: &'static str,
    text: String,
}

impl Page {
    pub fn new(role: &'static str) -> Self {
        Self { role, text: String::new() }
    }

    /// A name that ends in `_total` is a counter's.
    pub fn add(self, name: &str, help: &str, value: u64) -> Self {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.family(name, kind, help, [("", value)])
    }

    /// Each sample has what follows the name, such as `{status="200"}`, and a value.
    pub fn family(
        mut self,
        name: &str,
        kind: &str,
        help: &str,
        samples: impl IntoIterator<Item = (impl Display, impl Display)>,
    ) -> Self {
        let name = format!("veilcast_{}_{name}", self.role);
        let _ = writeln!(self.text, "# HELP {name} {help}\n# TYPE {name} {kind}");
        for (rest, value) in samples {
            let _ = writeln!(self.text, "{name}{rest} {value}");
        }
        self
    }

    pub fn transfers(self, transfers: &Transfers) -> Self {
        let kinds = [
            (Cargo::Broadcast, "broadcasts", ""),
            (Cargo::Feed, "feeds", "feed_"),
            (Cargo::Update, "updates", "update_"),
        ];
        kinds.into_iter().fold(self, |page, (cargo, plural, prefix)| {
            let Carried { transfers, http_bytes, multicast_bytes } = transfers.of(cargo);
            let bytes = |page: Self, way: &str, counter: &Counter| {
                let help = format!("Bytes of {plural} that travelled by {way}.");
                page.add(
                    &format!("{prefix}{}_bytes_total", way.to_lowercase()),
                    &help,
                    counter.get(),
                )
            };
            let help = format!("Transfers of {plural}.");
            let page = page.add(&format!("{plural}_total"), &help, transfers.get());
            bytes(bytes(page, "HTTP", http_bytes), "multicast", multicast_bytes)
        })
    }

    pub fn comment(mut self, text: &str) -> Self {
        let _ = writeln!(self.text, "# {text}");
        self
    }
}

impl IntoResponse for Page {
    fn into_response(self) -> Response {
        ([(CONTENT_TYPE, "text/plain; version=0.0.4")], self.text).into_response()
    }
}
