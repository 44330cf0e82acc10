//! The edge's side of the protocol.

use std::io;
use std::ops::Range;
use std::time::Duration;

use axum::body::Bytes;
use axum::http::header::{AUTHORIZATION, CONNECTION, RANGE, RETRY_AFTER};
use axum::http::{Method, StatusCode, request};
use serde::de::DeserializeOwned;

use crate::format::envelope::Kind;
use crate::net::credentials::EdgeCredentials;
use crate::net::error::Result;
use crate::net::http::client::{Client, Reply};

use crate::net::protocol::{
    Announcement, Burst, DATES, LONG_POLL, NO_SUCH_PATH, ROOT, Report, Status, TransferKind, WATCH,
    join_order,
};
use crate::net::retry::{Attempt, AttemptError, Outlook};
use crate::net::threads::blocking;
use crate::net::tls;
use crate::running::FeedKind;
use crate::storage::Source;
use crate::{Catalog, Request};

const PATIENCE: Duration = LONG_POLL.saturating_mul(2);
/// Making a cache or a pack takes a pass over the library, however long that is. The connection's
/// keep-alive notices an origin that has vanished meanwhile.
const MAKING: Duration = Duration::MAX;
const CATALOG_BYTES: usize = 512 << 20;
const JSON_BYTES: usize = 128 << 20;
const REASON_BYTES: usize = 300;

const OLD_ORIGIN: &str = "the origin is of an earlier release; upgrade it first";

pub struct Link {
    client: Client,
    authorization: String,
}

pub fn broken(error: io::Error) -> AttemptError {
    AttemptError::cannot("talk to the origin")(error)
}

/// The origin's words, made fit for a log and for a client.
pub fn quoted(words: &str) -> String {
    words.chars().filter(|it| !it.is_control()).take(REASON_BYTES).collect()
}

impl Link {
    pub fn new(origin: String, credentials: &EdgeCredentials) -> Result<Self> {
        let client = Client::new(origin, tls::pinning(credentials.origin_pin())?);
        Ok(Self { client, authorization: credentials.authorization() })
    }

    fn head(&self, method: Method, path: &str) -> request::Builder {
        self.client
            .head(method, &format!("{ROOT}{path}"))
            .header(AUTHORIZATION, &self.authorization)
    }

    async fn call(
        &self,
        head: request::Builder,
        body: Bytes,
        patience: Duration,
    ) -> Attempt<Reply> {
        let mut reply = self.client.call(head, body, patience).await.map_err(broken)?;
        let outlook = match reply.status {
            status if status.is_success() => return Ok(reply),
            StatusCode::CONFLICT => Outlook::Outdated,
            StatusCode::BAD_REQUEST | StatusCode::PAYLOAD_TOO_LARGE => Outlook::Rejected,
            StatusCode::NOT_FOUND | StatusCode::REQUEST_TIMEOUT => Outlook::Passing,
            StatusCode::TOO_MANY_REQUESTS => Outlook::Passing,
            _ if reply.headers.contains_key(RETRY_AFTER) => Outlook::Passing,
            _ => Outlook::Refused,
        };
        let reason = reply.take(REASON_BYTES).await.unwrap_or_default();
        let reason = quoted(&String::from_utf8_lossy(&reason));
        if reply.status == StatusCode::NOT_FOUND && reason.starts_with(NO_SUCH_PATH) {
            return Err(AttemptError::refused(OLD_ORIGIN));
        }
        Err(AttemptError::new(format!("the origin says {}: {reason}", reply.status)).with(outlook))
    }

    pub async fn catalog(&self) -> Attempt<Catalog> {
        let reply = self.call(self.head(Method::GET, "/catalog"), Bytes::new(), PATIENCE).await?;
        let text = reply.finish(CATALOG_BYTES).await.map_err(broken)?;
        Ok(blocking(|| Catalog::read(Source::memory("the origin's catalog", text))).await?)
    }

    pub fn about<'a>(&'a self, placement: &'a str) -> PlacementLink<'a> {
        PlacementLink { link: self, placement }
    }
}

/// The calls that are about one placement.
#[derive(Clone, Copy)]
pub struct PlacementLink<'a> {
    link: &'a Link,
    placement: &'a str,
}

impl PlacementLink<'_> {
    fn head(self, method: Method, path: &str) -> request::Builder {
        self.link.head(method, &format!("/placements/{}{path}", self.placement))
    }

    /// Repeats a call for as long as the origin says to ask again.
    async fn json<T: DeserializeOwned>(
        self,
        head: impl Fn() -> request::Builder,
        body: Bytes,
        patience: Duration,
    ) -> Attempt<T> {
        loop {
            let reply = self.link.call(head(), body.clone(), patience).await?;
            let status = reply.status;
            let bytes = reply.finish(JSON_BYTES).await.map_err(broken)?;
            let reason = match status {
                StatusCode::ACCEPTED => continue,
                StatusCode::NO_CONTENT => OLD_ORIGIN,
                _ => "the origin's answer is malformed",
            };
            return serde_json::from_slice(&bytes).map_err(|_| AttemptError::refused(reason));
        }
    }

    async fn announcement(
        self,
        path: &str,
        body: Bytes,
        patience: Duration,
    ) -> Attempt<Announcement> {
        self.json(|| self.head(Method::POST, path), body, patience).await
    }

    /// It waits for a change if the edge has `seen` a turn. It has `dates` of some edition, or none.
    pub async fn status(self, seen: Option<u32>, dates: Option<u32>) -> Attempt<Status> {
        let text = |number: Option<u32>| number.map_or("none".to_owned(), |it| it.to_string());
        let head =
            || self.head(Method::GET, "").header(WATCH, text(seen)).header(DATES, text(dates));
        self.json(head, Bytes::new(), PATIENCE).await
    }

    pub async fn cache(self, with_digests: bool) -> Attempt<Announcement> {
        self.announcement(&format!("/caches?digests={with_digests}"), Bytes::new(), MAKING).await
    }

    pub async fn pack(self, tier: usize, count: u32) -> Attempt<Announcement> {
        self.announcement(&format!("/packs?count={count}&tier={tier}"), Bytes::new(), MAKING).await
    }

    pub async fn feed(self, kind: FeedKind) -> Attempt<Announcement> {
        let path = match kind {
            FeedKind::ForTier(tier) => format!("/feeds?whole=false&tier={tier}"),
            _ => format!("/feeds?whole={}", kind == FeedKind::Whole),
        };
        self.announcement(&path, Bytes::new(), MAKING).await
    }

    /// The update that follows this placement.
    pub async fn update(self) -> Attempt<Announcement> {
        let version = *Kind::Update.versions().end();
        self.announcement(&format!("/updates?version={version}"), Bytes::new(), MAKING).await
    }

    pub async fn order(self, requests: &[Request]) -> Attempt<Announcement> {
        let body = join_order(requests.iter().map(Request::as_bytes));
        self.announcement("/orders", body.into(), PATIENCE).await
    }

    pub async fn report(self, id: &str, report: &Report) -> Attempt<Vec<Burst>> {
        let body = serde_json::to_vec(report).expect("it has only plain fields");
        let head = || self.head(Method::POST, &format!("/broadcasts/{id}/reports"));
        self.json(head, body.into(), PATIENCE).await
    }

    pub async fn download(self, kind: TransferKind, id: &str, bytes: Range<u64>) -> Attempt<Reply> {
        let head = self.head(Method::GET, &format!("/broadcasts/{id}"));
        let mut head = head.header(RANGE, format!("bytes={}-{}", bytes.start, bytes.end - 1));
        if kind == TransferKind::Pack {
            // That frees the buffers which held the keys.
            head = head.header(CONNECTION, "close");
        }
        self.link.call(head, Bytes::new(), PATIENCE).await
    }

    /// Says that the edge has the whole transfer, or does not want it.
    pub async fn release(self, id: &str) -> Attempt {
        let head = self.head(Method::DELETE, &format!("/broadcasts/{id}"));
        let reply = self.link.call(head, Bytes::new(), PATIENCE).await?;
        reply.finish(0).await.map_err(broken)?;
        Ok(())
    }
}
