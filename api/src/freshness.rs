//! The headers that say what an answer rests on.

use axum::http::header::ETAG;
use axum::http::{HeaderName, HeaderValue};
use axum::response::Response;
use sidelight_index::Freshness;

pub(crate) const STALE: HeaderName = HeaderName::from_static("sidelight-stale");
pub(crate) const HEIGHT: HeaderName = HeaderName::from_static("sidelight-height");
pub(crate) const SEQ: HeaderName = HeaderName::from_static("sidelight-seq");

pub(crate) fn dated(mut response: Response, freshness: Option<&Freshness>) -> Response {
    let Some(Freshness { height, seq, stale }) = freshness else {
        return response;
    };
    let headers = response.headers_mut();
    headers.insert(HEIGHT, height.0.into());
    headers.insert(SEQ, (*seq).into());
    if let Some(code) = stale.as_ref().map(|stale| stale.reason.code()) {
        headers.insert(STALE, HeaderValue::from_static(code));
        // A 304 cannot take a header away from a cache's copy, so a stale answer must not match a
        // current one.
        let tag = headers
            .get(ETAG)
            .and_then(|tag| tag.to_str().ok()?.strip_suffix('"'));
        if let Some(Ok(tag)) = tag.map(|tag| HeaderValue::try_from(format!("{tag}-{code}\""))) {
            headers.insert(ETAG, tag);
        }
    }
    response
}
