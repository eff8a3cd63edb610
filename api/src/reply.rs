//! Answers and refusals.

use axum::body::Body;
use axum::http::header::{CONTENT_TYPE, ETAG, LOCATION, RETRY_AFTER, VARY};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use serde::Serialize;
use sidelight_protocol::{encoding, sha256};
use sidelight_resolver::Answer;

pub(crate) const JSON: &str = "application/json";

pub(crate) type Reply = Result<Response, Problem>;

/// A success carries the hash of its type and body as its ETag, so it changes with the state's
/// digest and with nothing else.
pub(crate) fn respond(status: StatusCode, media: &'static str, body: impl Into<Bytes>) -> Response {
    let body = body.into();
    let tag = (status == StatusCode::OK).then(|| {
        format!(
            "\"{}-{:x}\"",
            encoding::encode(&sha256(&body)[..18]),
            media.len()
        )
    });
    let mut response = Response::new(Body::from(body));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.reserve(12);
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(media));
    headers.extend(tag.and_then(|tag| Some((ETAG, tag.try_into().ok()?))));
    response
}

pub(crate) fn json(value: &impl Serialize) -> Reply {
    Ok(respond(
        StatusCode::OK,
        JSON,
        serde_json::to_vec(value).map_err(Problem::internal)?,
    ))
}

pub(crate) fn answer(
    Answer {
        status,
        media,
        body,
        location,
    }: Answer,
) -> Response {
    let status = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    let mut response = respond(status, media.name(), body);
    response
        .headers_mut()
        .extend(location.and_then(|url| Some((LOCATION, url.try_into().ok()?))));
    retry_if_busy(response)
}

pub(crate) fn negotiated(mut response: Response) -> Response {
    response
        .headers_mut()
        .insert(VARY, HeaderValue::from_static("accept"));
    response
}

fn retry_if_busy(mut response: Response) -> Response {
    if response.status() == StatusCode::SERVICE_UNAVAILABLE {
        response
            .headers_mut()
            .insert(RETRY_AFTER, HeaderValue::from_static("1"));
    }
    response
}

/// A refusal in ION's shape.
#[derive(Debug, Serialize)]
pub(crate) struct Problem {
    #[serde(skip)]
    pub status: StatusCode,
    code: &'static str,
    pub message: String,
}

impl Problem {
    pub fn new(status: StatusCode, code: &'static str, message: impl ToString) -> Problem {
        Problem {
            status,
            code,
            message: message.to_string(),
        }
    }

    pub fn invalid(message: impl ToString) -> Problem {
        Problem::new(StatusCode::BAD_REQUEST, "invalid_request", message)
    }

    pub fn not_found(message: impl ToString) -> Problem {
        Problem::new(StatusCode::NOT_FOUND, "not_found", message)
    }

    pub fn internal(cause: impl ToString) -> Problem {
        Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "internal_error", cause)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        retry_if_busy(respond(
            self.status,
            JSON,
            serde_json::to_vec(&self).unwrap_or_default(),
        ))
    }
}

impl From<sidelight_index::Error> for Problem {
    fn from(error: sidelight_index::Error) -> Self {
        Problem::internal(error)
    }
}
