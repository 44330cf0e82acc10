//! The edge's side of the protocol.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Bytes;
use axum::http::header::{AUTHORIZATION, RANGE};
use axum::http::{Method, StatusCode, request};
use tokio_util::sync::CancellationToken;

use crate::net::credentials::EdgeCredentials;
use crate::net::error::Result;
use crate::net::http::client::{Client, Reply};
use crate::net::http::download::Download;
use crate::net::protocol::{Announcement, LONG_POLL, ROOT};
use crate::net::retry::{Attempt, AttemptError};
use crate::net::tls;
use crate::{Catalog, Request};

const PATIENCE: Duration = LONG_POLL.saturating_mul(2);
/// A cache or a pack is sent only once it is made, which takes a pass over the whole library.
const MAKING: Duration = Duration::from_secs(3600);
const CATALOG_BYTES: u64 = 512 << 20;
const ANNOUNCEMENT_BYTES: usize = 128 << 20;
const REASON_BYTES: usize = 300;
/// More than a pack's own header takes.
const PACK_HEADER_BYTES: u64 = 4096;

#[derive(Clone)]
pub struct Link {
    client: Arc<Client>,
    authorization: String,
}

pub fn broken(error: io::Error) -> AttemptError {
    AttemptError::cannot("talk to the origin")(error)
}

impl Link {
    pub fn new(origin: String, credentials: &EdgeCredentials) -> Result<Self> {
        let client = Client::new(origin, tls::connector(credentials.origin_pin())?);
        Ok(Self { client: Arc::new(client), authorization: credentials.authorization() })
    }

    fn head(&self, method: Method, path: &str) -> request::Builder {
        let head = request::Builder::new().method(method).uri(format!("{ROOT}{path}"));
        head.header(AUTHORIZATION, &self.authorization)
    }

    pub async fn catalog(&self) -> Attempt<Catalog> {
        let call = self.client.call(self.head(Method::GET, "/catalog"), Bytes::new(), PATIENCE);
        let reply = accepted(call.await.map_err(broken)?).await?;
        let download = Download { reply, label: "the origin's catalog", most_bytes: CATALOG_BYTES };
        Ok(download.read(Catalog::read).await?)
    }

    /// `replaced` is cancelled if the origin turns out to serve another placement.
    pub fn placement(&self, catalog: &Catalog, replaced: CancellationToken) -> PlacementLink {
        PlacementLink { link: self.clone(), catalog: catalog.clone(), replaced }
    }
}

async fn accepted(mut reply: Reply) -> Attempt<Reply> {
    if reply.status.is_success() {
        return Ok(reply);
    }
    let reason = reply.take(REASON_BYTES).await.unwrap_or_default();
    let reason = String::from_utf8_lossy(&reason).replace(char::is_control, "");
    Err(AttemptError::new(format!("the origin says {}: {reason}", reply.status)))
}

/// The calls that are about one placement.
pub struct PlacementLink {
    link: Link,
    catalog: Catalog,
    replaced: CancellationToken,
}

impl PlacementLink {
    fn head(&self, method: Method, path: &str) -> request::Builder {
        self.link.head(method, &format!("/placements/{}{path}", self.catalog.id()))
    }

    async fn call(
        &self,
        head: request::Builder,
        body: Bytes,
        patience: Duration,
    ) -> Attempt<Reply> {
        let reply = self.link.client.call(head, body, patience).await.map_err(broken)?;
        if reply.status == StatusCode::CONFLICT {
            tracing::warn!("the origin now serves another placement");
            self.replaced.cancel();
        }
        accepted(reply).await
    }

    /// Repeats a call for as long as the origin says to ask again, and returns the last body.
    async fn wait_for(&self, method: Method, path: &str, body: Bytes) -> Attempt<Vec<u8>> {
        loop {
            let reply = self.call(self.head(method.clone(), path), body.clone(), PATIENCE).await?;
            let (status, bytes) = (reply.status, reply.finish(ANNOUNCEMENT_BYTES).await);
            if status != StatusCode::ACCEPTED {
                return bytes.map_err(broken);
            }
        }
    }

    pub async fn confirm(&self) -> Attempt {
        self.wait_for(Method::GET, "", Bytes::new()).await.map(drop)
    }

    pub async fn cache(&self) -> Attempt<Download> {
        let reply = self.call(self.head(Method::GET, "/cache"), Bytes::new(), MAKING).await?;
        let most_bytes = self.catalog.layout().cache_bytes();
        Ok(Download { reply, label: "the cache from the origin", most_bytes })
    }

    pub async fn keys(&self, count: u32) -> Attempt<Download> {
        let head = self.head(Method::POST, &format!("/keys?count={count}"));
        let most_bytes = PACK_HEADER_BYTES + u64::from(count) * self.catalog.layout().key_bytes();
        let mut reply = self.call(head, Bytes::new(), MAKING).await?;
        reply.close_afterwards();
        Ok(Download { reply, label: "the pack from the origin", most_bytes })
    }

    pub async fn request(&self, request: &Request) -> Attempt<Announcement> {
        let body = Bytes::copy_from_slice(request.as_bytes());
        let json = self.wait_for(Method::POST, "/requests", body).await?;
        let sound = |announcement: &Announcement| {
            announcement.contents.is_consistent() && hex::decode(&announcement.id).is_ok()
        };
        let announcement = serde_json::from_slice(&json).ok().filter(sound);
        announcement.ok_or_else(|| AttemptError::new("the origin's announcement is malformed"))
    }

    /// Says that the edge listens for the multicast, and returns when that is over.
    pub async fn listen(&self, id: &str) -> Attempt {
        let path = format!("/broadcasts/{id}/listen");
        self.wait_for(Method::POST, &path, Bytes::new()).await.map(drop)
    }

    pub async fn download(&self, id: &str, bytes: Range<u64>) -> Attempt<Reply> {
        let head = self.head(Method::GET, &format!("/broadcasts/{id}"));
        let head = head.header(RANGE, format!("bytes={}-{}", bytes.start, bytes.end - 1));
        self.call(head, Bytes::new(), PATIENCE).await
    }

    /// Says that the edge has the whole broadcast.
    pub async fn release(&self, id: &str) -> Attempt {
        self.wait_for(Method::DELETE, &format!("/broadcasts/{id}"), Bytes::new()).await.map(drop)
    }
}
