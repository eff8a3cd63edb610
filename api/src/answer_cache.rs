//! Keeps finished resolutions, for as long as no DID's state changes and the node is current.

use std::borrow::Cow;

use axum::body::{Body, HttpBody};
use axum::http::header::{ACCEPT, CONTENT_TYPE, ETAG, VARY};
use axum::http::{HeaderValue, Method, Request, StatusCode};
use axum::response::Response;
use bytes::Bytes;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use sidelight_index::{Freshness, Index, StatesVersion};

use crate::freshness::{STALE, dated};
use crate::limits::{CACHED_ANSWER_BYTES, CACHED_ANSWERS_BYTES};
use crate::reply::negotiated;

/// What an entry takes beside its key and its body.
const ENTRY_OVERHEAD: usize = 200;
/// Enough for any long form with an honest `Accept`.
const MAX_KEY_BYTES: usize = 2 << 10;
const USUAL_ENTRY_BYTES: usize = 1500;

pub(crate) struct AnswerCache {
    index: Index,
    answers: Cache<Box<str>, Cached, BySize>,
}

#[derive(Clone)]
struct Cached {
    version: StatesVersion,
    status: StatusCode,
    media: HeaderValue,
    etag: Option<HeaderValue>,
    is_negotiated: bool,
    body: Bytes,
}

#[derive(Clone)]
struct BySize;

impl Weighter<Box<str>, Cached> for BySize {
    fn weight(&self, key: &Box<str>, cached: &Cached) -> u64 {
        (key.len() + cached.body.len() + ENTRY_OVERHEAD) as u64
    }
}

pub(crate) enum Lookup {
    Hit(Response),
    /// The answer may be kept here.
    Miss(Slot),
    Uncacheable,
}

pub(crate) struct Slot {
    key: Box<str>,
    version: StatesVersion,
}

/// All that the answer depends on, if the request is for a DID's present state.
fn key<B>(request: &Request<B>) -> Option<Cow<'_, str>> {
    let path = request.uri().path();
    let has_query = request.uri().query().is_some_and(|query| !query.is_empty());
    if request.method() != Method::GET || has_query {
        return None;
    }
    if path.starts_with("/identifiers/") {
        return Some(path.into());
    }
    // A DID URL may carry a query of its own, encoded, and ask for the past with that.
    let did = path.strip_prefix("/1.0/identifiers/")?;
    if did.contains("%3F") || did.contains("%3f") {
        return None;
    }
    let mut key = path.to_owned();
    for accept in request.headers().get_all(ACCEPT) {
        key.extend(["\n", accept.to_str().ok()?]);
    }
    Some(key.into())
}

impl AnswerCache {
    pub fn new(index: Index) -> AnswerCache {
        let entries = CACHED_ANSWERS_BYTES / USUAL_ENTRY_BYTES;
        AnswerCache {
            index,
            answers: Cache::with_weighter(entries, CACHED_ANSWERS_BYTES as u64, BySize),
        }
    }

    pub fn bytes(&self) -> u64 {
        self.answers.weight()
    }

    pub fn look_up<B>(&self, request: &Request<B>) -> Lookup {
        let Some(key) = key(request).filter(|key| key.len() <= MAX_KEY_BYTES) else {
            return Lookup::Uncacheable;
        };
        let Some((version, freshness @ Freshness { stale: None, .. })) =
            self.index.states_version()
        else {
            return Lookup::Uncacheable;
        };
        match self.answers.get(&*key) {
            Some(cached) if cached.version == version => {
                Lookup::Hit(dated(cached.into_response(), Some(&freshness)))
            }
            _ => Lookup::Miss(Slot {
                key: key.into(),
                version,
            }),
        }
    }

    /// Keeps a current document, unless a state has changed since the request came.
    pub async fn keep(&self, slot: Slot, response: Response) -> Response {
        let size = response.body().size_hint().exact();
        let is_wanted = [StatusCode::OK, StatusCode::GONE].contains(&response.status())
            && size.is_some_and(|size| size <= CACHED_ANSWER_BYTES as u64)
            && !response.headers().contains_key(STALE)
            && (self.index.states_version()).is_some_and(|(now, _)| now == slot.version);
        let Some(media) = response
            .headers()
            .get(CONTENT_TYPE)
            .filter(|_| is_wanted)
            .cloned()
        else {
            return response;
        };
        let (head, body) = response.into_parts();
        let body = axum::body::to_bytes(body, usize::MAX)
            .await
            .unwrap_or_default();
        let cached = Cached {
            version: slot.version,
            status: head.status,
            media,
            etag: head.headers.get(ETAG).cloned(),
            is_negotiated: head.headers.contains_key(VARY),
            // A copy has no spare capacity.
            body: Bytes::copy_from_slice(&body),
        };
        self.answers.insert(slot.key, cached);
        Response::from_parts(head, body.into())
    }
}

impl Cached {
    fn into_response(self) -> Response {
        let mut response = Response::new(Body::from(self.body));
        *response.status_mut() = self.status;
        let headers = response.headers_mut();
        headers.reserve(12);
        headers.insert(CONTENT_TYPE, self.media);
        headers.extend(self.etag.map(|etag| (ETAG, etag)));
        if self.is_negotiated {
            negotiated(response)
        } else {
            response
        }
    }
}
