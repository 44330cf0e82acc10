//! Sends a request, and gets the whole of the broadcast that answers it.
//!
//! Nothing here knows the demand, so nothing that it fetches, skips or retries can depend on it.

use std::ops::Range;
use std::sync::Arc;

use futures_util::future::join;
use tokio_util::sync::CancellationToken;

use super::assembly::Assembly;
use super::context::Context;
use super::link::{PlacementLink, broken};
use crate::Request;
use crate::net::protocol::Announcement;
use crate::net::retry::{Attempt, AttemptError, Backoff};
use crate::net::runtime::blocking;

/// Keeps trying. Every attempt sends the same bytes, which tells nobody anything new.
pub async fn broadcast(
    edge: &Arc<Context>,
    link: &PlacementLink,
    request: &Request,
) -> Arc<Assembly> {
    edge.metrics.requests.add(1);
    let (mut earlier, mut backoff) = (None, Backoff::default());
    loop {
        match attempt(edge, link, request, &mut earlier).await {
            Ok(assembly) => return assembly,
            Err(error) => backoff.after(&error).await,
        }
    }
}

async fn attempt(
    edge: &Arc<Context>,
    link: &PlacementLink,
    request: &Request,
    earlier: &mut Option<Arc<Assembly>>,
) -> Attempt<Arc<Assembly>> {
    let announcement = link.request(request).await?;
    let Announcement { id, contents, .. } = &announcement;
    // The same requests give the same broadcast, even from an origin that was restarted.
    let assembly = match earlier.take().filter(|earlier| earlier.contents == *contents) {
        Some(earlier) => earlier,
        None => Arc::new(Assembly::new(contents.clone(), edge.folder.nameless_file()?)),
    };
    *earlier = Some(Arc::clone(&assembly));

    listen(edge, link, &announcement, &assembly).await?;
    while let Some(gap) = assembly.first_gap() {
        download(edge, link, id, &assembly, gap).await?;
    }
    // If this is lost, the origin only keeps the broadcast for longer.
    let _ = link.release(id).await;
    edge.metrics.broadcasts.add(1);
    tracing::info!(bytes = contents.bytes, "received a broadcast");
    Ok(assembly)
}

/// Takes what it can from the multicast, if there is one on this edge's group.
async fn listen(
    edge: &Arc<Context>,
    link: &PlacementLink,
    announcement: &Announcement,
    assembly: &Arc<Assembly>,
) -> Attempt {
    let Some((receiver, session)) = edge.receiver.as_ref().zip(announcement.multicast) else {
        return Ok(());
    };
    if receiver.group != session.group {
        tracing::warn!("the origin multicasts on {}, not on {}", session.group, receiver.group);
        return Ok(());
    }
    let (subscription, sent) = (receiver.subscribe(session), CancellationToken::new());
    let (edge, assembly, ended) = (Arc::clone(edge), Arc::clone(assembly), sent.clone());
    let collecting = blocking(move || {
        let keep = |fragment, bytes: &[u8]| {
            match assembly.offer(fragment, bytes) {
                Ok(true) => edge.metrics.multicast_bytes.add(bytes.len() as u64),
                Ok(false) => edge.metrics.bad_fragments.add(1),
                // The repair will meet the same error, and report it.
                Err(_) => return false,
            }
            assembly.first_gap().is_some()
        };
        subscription.collect(&assembly.contents, &ended, |fragment| assembly.lacks(fragment), keep);
    });
    let sent = sent.drop_guard();
    let waiting = async {
        let _sent = sent;
        link.listen(&announcement.id).await
    };
    join(waiting, collecting).await.0
}

async fn download(
    edge: &Context,
    link: &PlacementLink,
    id: &str,
    assembly: &Arc<Assembly>,
    fragments: Range<usize>,
) -> Attempt {
    let contents = &assembly.contents;
    let bytes = contents.span(fragments.start).start..contents.span(fragments.end - 1).end;
    let mut reply = link.download(id, bytes).await?;
    for fragment in fragments {
        let bytes = reply.take(contents.fragment_len(fragment)).await.map_err(broken)?;
        edge.metrics.http_bytes.add(bytes.len() as u64);
        let assembly = Arc::clone(assembly);
        let kept = blocking(move || assembly.offer(fragment, &bytes)).await;
        if !kept.map_err(AttemptError::cannot("store a broadcast"))? {
            edge.metrics.bad_fragments.add(1);
            return Err(AttemptError::new(
                "a fragment from the origin does not have the announced hash",
            ));
        }
    }
    reply.finish(0).await.map(drop).map_err(broken)
}
