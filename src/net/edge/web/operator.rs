//! The pages that say how an edge is doing.

use axum::http::StatusCode;
use axum::http::header::{CACHE_CONTROL, FORWARDED, VIA};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use super::Web;
use crate::net::edge::serving::Serving;
use crate::net::http::response::Refusal;
use crate::net::http::socket::Peer;
use crate::net::metrics;
use crate::net::system::locked;

const PREFIX: &str = "veilcast_edge";

/// `None` for any other path.
pub fn page(web: &Web, request: &Parts, peer: &Peer) -> Option<Response> {
    let page = match request.uri.path() {
        "/health" => health(web).into_response(),
        "/metrics" => public_metrics(web),
        "/metrics/clients" if is_operator(web, request, peer) => client_metrics(web),
        "/metrics/clients" => {
            Refusal::new(StatusCode::FORBIDDEN, "this page is for the edge's operator")
                .into_response()
        }
        _ => return None,
    };
    Some(([(CACHE_CONTROL, "no-store")], page).into_response())
}

/// Whoever comes through a proxy has the proxy's address, which may well be one of loopback.
fn is_operator(web: &Web, request: &Parts, peer: &Peer) -> bool {
    let of_a_proxy = [FORWARDED.as_str(), VIA.as_str(), "x-forwarded-for", "x-real-ip"];
    let is_listed = match &web.edge.config.operators[..] {
        [] => peer.address.is_loopback(),
        listed => listed.contains(&peer.address),
    };
    is_listed && !of_a_proxy.iter().any(|&name| request.headers.contains_key(name))
}

fn health(web: &Web) -> Result<&'static str, Refusal> {
    let Serving { view, fetcher, is_updating } = web.serving.borrow().clone();
    if let Some(trouble) = web.edge.troubles.any() {
        return Err(Refusal::unavailable(trouble));
    }
    match fetcher {
        None if is_updating && view.is_some() => Ok("ok\n"),
        None => Err(Refusal::unavailable("the edge has no cache yet")),
        Some(fetcher) if fetcher.keys.left().iter().any(|&(_, left)| left == 0) => {
            Err(Refusal::unavailable("the edge is waiting for keys"))
        }
        Some(_) => Ok("ok\n"),
    }
}

/// Anyone may read these, the origin too, so none may depend on which files are asked for.
fn public_metrics(web: &Web) -> Response {
    let edge = &web.edge;
    let Serving { view, fetcher, .. } = web.serving.borrow().clone();
    let mut registry = Registry::with_prefix(PREFIX);

    let source = Family::<_, Gauge>::default();
    source.get_or_create(&[("source", edge.config.key_source().to_string())]).set(1);
    registry.register("keys_from", "Who draws the keys. An origin that does is trusted", source);
    let keys = fetcher.map(|fetcher| fetcher.keys.left()).unwrap_or_default();
    let by_tier = Family::<_, Gauge>::default();
    for &(tier, left) in &keys {
        by_tier.get_or_create(&[("tier", tier + 1)]).set(left as i64);
    }
    registry.register("tier_keys_left", "Unspent keys of each tier", by_tier);

    let fewest = keys.iter().map(|&(_, left)| left).min().unwrap_or(0);
    let is_private = view.as_ref().is_some_and(|view| view.catalog.layout().private());
    let edition = view.map_or(0, |view| view.catalog.edition());
    for (name, help, value) in [
        ("has_publisher", "Whether catalogs must be signed", edge.trust.publisher.is_some().into()),
        ("private", "Whether it serves a site that hides demands", is_private.into()),
        ("edition", "The edition that it serves", edition.into()),
        ("keys_left", "Unspent keys, in the tier that has the fewest", fewest as u64),
    ] {
        registry.register(name, help, ConstGauge::new(value));
    }

    let counts = &edge.counts;
    let ignored = edge.receiver.as_ref().map(|receiver| receiver.ignored()).unwrap_or_default();
    for (name, help, counter) in [
        ("refills", "Packs imported, and feeds that gave keys", &counts.refills),
        (
            "requests",
            "Requests made of the origin; clients' are at /metrics/clients",
            &counts.requests,
        ),
        ("fallback_bytes", "Bytes that came by HTTP despite a group", &counts.fallback_bytes),
        ("bad_pieces", "Pieces without the announced hash", &counts.bad_fragments),
        ("ignored_packets", "Packets of none of this edge's transfers", &ignored),
    ] {
        registry.register(name, help, counter.clone());
    }
    counts.transfers.register(&mut registry);
    metrics::page(&registry)
}

/// These name no file, but a count of bytes can tell one as well as its name.
fn client_metrics(web: &Web) -> Response {
    let mut registry = Registry::with_prefix(PREFIX);
    web.visits.register(&mut registry);
    let (files, bytes) = locked(&web.edge.room.kept).usage();
    registry.register("kept_files", "Decoded files that are kept", ConstGauge::new(files));
    registry.register("kept_bytes", "The disk space that they take", ConstGauge::new(bytes));
    if let Some((budget, taken)) = web.edge.room.usage() {
        registry.register("disk_budget_bytes", "The most that it stores", ConstGauge::new(budget));
        registry.register("disk_bytes", "A bound on what it stores now", ConstGauge::new(taken));
    }
    metrics::page(&registry)
}
