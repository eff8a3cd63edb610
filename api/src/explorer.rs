//! The explorer's files, built into the binary.

use axum::http::header::{CONTENT_SECURITY_POLICY, REFERRER_POLICY};
use axum::http::{StatusCode, Uri};
use axum::response::{IntoResponse, Response};

use crate::params::segment;
use crate::reply::{Problem, Reply, respond};

/// Nothing loads from elsewhere, nothing inline runs, and no string can become markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

macro_rules! files {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../explorer/", $name)))),*] };
}

const ASSETS: [(&str, &str); 31] = files![
    "style.css",
    "icon.svg",
    "anchor.js",
    "anchors.js",
    "block.js",
    "charts.js",
    "did.js",
    "dids.js",
    "document.js",
    "dom.js",
    "events.js",
    "files.js",
    "filters.js",
    "links.js",
    "listing.js",
    "main.js",
    "names.js",
    "node.js",
    "operations.js",
    "overview.js",
    "paste.js",
    "patch.js",
    "pending.js",
    "queue.js",
    "routes.js",
    "search.js",
    "sync.js",
    "terms.js",
    "timeline.js",
    "trust.js",
    "writers.js"
];

fn serve(media: &'static str, text: &'static str) -> Response {
    (
        [
            (CONTENT_SECURITY_POLICY, POLICY),
            (REFERRER_POLICY, "no-referrer"),
        ],
        respond(StatusCode::OK, media, text),
    )
        .into_response()
}

pub(crate) async fn page() -> Response {
    serve(
        "text/html; charset=utf-8",
        include_str!("../explorer/index.html"),
    )
}

pub(crate) async fn asset(uri: Uri) -> Reply {
    let (name, text) = ASSETS
        .into_iter()
        .find(|(name, _)| *name == segment(&uri, 1))
        .ok_or_else(|| Problem::not_found("no such file"))?;
    let media = match name.rsplit('.').next() {
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    Ok(serve(media, text))
}
