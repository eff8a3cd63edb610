//! What an HTTP response from Bitcoin Core, or from a proxy before it, means.

use std::time::Duration;

use reqwest::StatusCode;
use serde_json::Value;

/// No refusal is longer than this, apart from a web page.
const REFUSAL_BYTES: usize = 4096;

pub(super) struct Response {
    pub status: StatusCode,
    pub retry_after: Option<Duration>,
    pub body: Vec<u8>,
}

/// Why a request was turned away that may be taken a moment later.
pub(super) enum Overload {
    WorkQueue,
    RateLimit,
    /// A proxy could not reach the server behind it.
    Gateway,
}

/// The JSON-RPC codes by which hosted providers say "too many requests". Core uses none of them.
fn is_rate_limit(code: i64) -> bool {
    [429, -32005, -32007, -32029].contains(&code)
}

impl Response {
    fn json(&self) -> Value {
        let short = Some(&self.body).filter(|body| body.len() <= REFUSAL_BYTES);
        short
            .and_then(|body| serde_json::from_slice(body).ok())
            .unwrap_or_default()
    }

    pub fn overload(&self) -> Option<Overload> {
        match self.status.as_u16() {
            // Before version 22, Core sent this with 500.
            500 | 503 if self.body.starts_with(b"Work queue depth exceeded") => {
                Some(Overload::WorkQueue)
            }
            429 => Some(Overload::RateLimit),
            // Core's own errors have this status too, with a JSON-RPC body.
            500 if !self.body.starts_with(b"{") => Some(Overload::Gateway),
            502..=504 | 520..=524 => Some(Overload::Gateway),
            _ => self.json()["error"]["code"]
                .as_i64()
                .filter(|code| is_rate_limit(*code))
                .map(|_| Overload::RateLimit),
        }
    }

    /// What it says to a person: a JSON error's message, or the text of a page.
    pub fn text(&self) -> String {
        let json = self.json();
        let messages = [&json["error"]["message"], &json["error"], &json["message"]];
        if let Some(message) = messages.into_iter().find_map(Value::as_str) {
            return message.to_owned();
        }
        let start = String::from_utf8_lossy(&self.body[..self.body.len().min(REFUSAL_BYTES)]);
        let outside_tags = start
            .split('<')
            .map(|part| part.split_once('>').map_or(part, |(_, text)| text));
        outside_tags.collect::<Vec<_>>().join(" ")
    }
}
