//! Sends a request, and gets the whole of the broadcast that answers it.
//!
//! Nothing here knows the demand, so nothing that it fetches, skips or retries can depend on it.

use std::ops::Range;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;
use veilcast::Request;

use super::Edge;
use super::assembly::Assembly;
use super::link::{Placement, broken};
use crate::cdn::protocol::Announcement;
use crate::cdn::runtime::{Backoff, blocking};
use crate::cli::{Failure, Outcome};

/// Keeps trying. Every attempt sends the same bytes, which tells nobody anything new.
pub(super) async fn broadcast(
    edge: &Arc<Edge>,
    link: &Placement,
    request: &Request,
) -> Arc<Assembly> {
    edge.metrics.requests.add(1);
    let (mut earlier, mut backoff) = (None, Backoff::default());
    loop {
        match attempt(edge, link, request, &mut earlier).await {
            Ok(assembly) => return assembly,
            Err(failure) => backoff.after(&failure).await,
        }
    }
}

async fn attempt(
    edge: &Arc<Edge>,
    link: &Placement,
    request: &Request,
    earlier: &mut Option<Arc<Assembly>>,
) -> Outcome<Arc<Assembly>> {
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
    edge: &Arc<Edge>,
    link: &Placement,
    announcement: &Announcement,
    assembly: &Arc<Assembly>,
) -> Outcome {
    let Some((receiver, session)) = edge.config.receiver.as_ref().zip(announcement.multicast)
    else {
        return Ok(());
    };
    if receiver.group != session.group {
        tracing::warn!("the origin multicasts on {}, not on {}", session.group, receiver.group);
        return Ok(());
    }
    let (subscription, sent) = (receiver.subscribe(session), CancellationToken::new());
    let (edge, assembly, ended) = (Arc::clone(edge), Arc::clone(assembly), sent.clone());
    let collecting = blocking(move || {
        let keep = |piece, bytes: &[u8]| {
            match assembly.offer(piece, bytes) {
                Ok(true) => edge.metrics.multicast_bytes.add(bytes.len() as u64),
                Ok(false) => edge.metrics.bad_pieces.add(1),
                // The repair will meet the same error, and report it.
                Err(_) => return false,
            }
            assembly.first_gap().is_some()
        };
        subscription.collect(&assembly.contents, &ended, |piece| assembly.lacks(piece), keep);
    });
    let sent = sent.drop_guard();
    let waiting = async {
        let _sent = sent;
        link.listen(&announcement.id).await
    };
    tokio::join!(waiting, collecting).0
}

async fn download(
    edge: &Edge,
    link: &Placement,
    id: &str,
    assembly: &Arc<Assembly>,
    pieces: Range<usize>,
) -> Outcome {
    let contents = &assembly.contents;
    let bytes = contents.span(pieces.start).start..contents.span(pieces.end - 1).end;
    let mut reply = link.download(id, bytes).await?;
    for piece in pieces {
        let bytes = reply.take(contents.piece_len(piece)).await.map_err(broken)?;
        edge.metrics.http_bytes.add(bytes.len() as u64);
        let assembly = Arc::clone(assembly);
        let kept = blocking(move || assembly.offer(piece, &bytes)).await;
        if !kept.map_err(Failure::cannot("store a broadcast"))? {
            edge.metrics.bad_pieces.add(1);
            return Err(Failure::new("a piece from the origin does not have the announced hash"));
        }
    }
    reply.finish(0).await.map(drop).map_err(broken)
}
