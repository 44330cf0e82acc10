//! The pages that say how an edge is doing.

use axum::http::StatusCode;
use axum::http::header::{CACHE_CONTROL, FORWARDED, VIA};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};

use super::Web;
use crate::net::edge::serving::Serving;
use crate::net::http::response::Refusal;
use crate::net::http::socket::Peer;
use crate::net::metrics::Page;
use crate::net::system::locked;

/// `None` for any other path.
pub fn page(web: &Web, request: &Parts, peer: &Peer) -> Option<Response> {
    let page = match request.uri.path() {
        "/health" => health(web).into_response(),
        "/metrics" => metrics(web).into_response(),
        "/metrics/clients" if is_operator(web, request, peer) => clients(web).into_response(),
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
        Err(Refusal::unavailable(trouble))?;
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
fn metrics(web: &Web) -> Page {
    let edge = &web.edge;
    let Serving { view, fetcher, .. } = web.serving.borrow().clone();
    let counts = &edge.counts;
    let keys = fetcher.map(|it| it.keys.left()).unwrap_or_default();
    let fewest = keys.iter().map(|&(_, left)| left).min().unwrap_or(0);
    let by_tier = keys.iter().map(|(tier, left)| (format!("{{tier=\"{}\"}}", tier + 1), left));
    let source = [(format!("{{source=\"{}\"}}", edge.config.key_source()), 1)];
    let edition = view.map_or(0, |view| view.catalog.edition());
    let ignored = edge.receiver.as_ref().map_or(0, |receiver| receiver.ignored());
    Page::new("edge")
        .comment("Clients' requests, statuses, hits, bytes and latency are at /metrics/clients.")
        .family("keys_from", "gauge", "Who draws the keys. An origin that does is trusted.", source)
        .add(
            "has_publisher",
            "Whether catalogs must be signed.",
            edge.config.publisher.is_some().into(),
        )
        .add("edition", "The edition that it serves.", edition.into())
        .add("keys_left", "Unspent keys, in the tier that has the fewest.", fewest as u64)
        .family("tier_keys_left", "gauge", "Unspent keys of each tier.", by_tier)
        .add("refills_total", "Packs imported, and feeds that gave keys.", counts.refills.get())
        .add("requests_total", "Requests made of the origin.", counts.requests.get())
        .transfers(&counts.transfers)
        .add(
            "fallback_bytes_total",
            "Bytes that came by HTTP despite a group.",
            counts.fallback_bytes.get(),
        )
        .add("bad_pieces_total", "Pieces without the announced hash.", counts.bad_fragments.get())
        .add("ignored_packets_total", "Packets of none of this edge's transfers.", ignored)
}

/// These name no file, but a count of bytes can tell one as well as its name.
fn clients(web: &Web) -> Page {
    let (files, bytes) = locked(&web.edge.kept).usage();
    let page = web.visits.add_to(Page::new("edge"));
    page.add("kept_files", "Decoded files that are kept.", files as u64).add(
        "kept_bytes",
        "The room that they take.",
        bytes,
    )
}
