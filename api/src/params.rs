//! Reads what a client put into a request, and says what is wrong with it.

use std::borrow::Cow;
use std::str::FromStr;

use axum::body::Body;
use axum::http::{StatusCode, Uri};
use bytes::Bytes;
use sidelight_protocol::{Did, Network, Suffix, typed};
use sidelight_resolver::{decode, parameters};

use crate::limits::{BODY_BYTES, IDLE, PAGE};
use crate::reply::Problem;

const DEFAULT_PAGE: usize = 100;

pub(crate) struct Params<'a>(Vec<(Cow<'a, str>, Cow<'a, str>)>);

impl<'a> Params<'a> {
    /// A name that is not `known` is refused, since a misspelt filter would otherwise pass
    /// everything.
    pub fn of(uri: &'a Uri, known: &[&str]) -> Result<Params<'a>, Problem> {
        let pairs: Vec<_> = parameters(uri.query().unwrap_or_default()).collect();
        match pairs.iter().find(|(name, _)| !known.contains(&&**name)) {
            Some((name, _)) => Err(Problem::invalid(format!(
                "unknown parameter {name:?}; this route takes {}",
                known.join(", ")
            ))),
            None => Ok(Params(pairs)),
        }
    }

    pub fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.0
            .iter()
            .filter(move |(given, _)| given == name)
            .map(|(_, value)| &**value)
    }

    /// `rule` says what the value must be.
    pub fn read<T>(
        &self,
        name: &str,
        rule: &str,
        read: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>, Problem> {
        let value = self.all(name).last();
        value
            .map(|value| {
                read(typed::pasted(value))
                    .ok_or_else(|| Problem::invalid(format!("{name} must be {rule}")))
            })
            .transpose()
    }

    pub fn number<T: FromStr>(&self, name: &str) -> Result<Option<T>, Problem> {
        self.read(name, "a whole number", |text| text.parse().ok())
    }

    pub fn flag(&self, name: &str) -> Result<Option<bool>, Problem> {
        self.read(name, "true or false", |text| text.parse().ok())
    }

    /// The value whose word is given.
    pub fn choice<T, const N: usize>(
        &self,
        name: &str,
        choices: [(&str, T); N],
    ) -> Result<Option<T>, Problem> {
        let rule = format!(
            "one of {}",
            choices.each_ref().map(|(word, _)| *word).join(", ")
        );
        self.read(name, &rule, |text| {
            let chosen = choices.into_iter().find(|(word, _)| *word == text);
            chosen.map(|(_, value)| value)
        })
    }

    pub fn limit(&self) -> Result<Option<usize>, Problem> {
        self.read("limit", &format!("a number from 1 to {PAGE}"), |text| {
            text.parse().ok().filter(|limit| (1..=PAGE).contains(limit))
        })
    }

    pub fn page_size(&self) -> Result<usize, Problem> {
        Ok(self.limit()?.unwrap_or(DEFAULT_PAGE))
    }
}

/// The path's `nth` segment, decoded.
pub(crate) fn segment(uri: &Uri, nth: usize) -> Cow<'_, str> {
    decode(uri.path().split('/').nth(nth + 1).unwrap_or_default())
}

/// The suffix of a DID as a person pastes it: long or short, or the suffix alone.
pub(crate) fn suffix(text: &str, network: &Network) -> Result<Suffix, Problem> {
    let text = typed::pasted(text);
    if let Some(suffix) = Suffix::parse(text) {
        return Ok(suffix);
    }
    let did = Did::parse(text, &network.method)
        .map_err(|error| Problem::new(StatusCode::BAD_REQUEST, error.code(), error))?;
    did.suffix.ok_or_else(|| {
        Problem::new(
            StatusCode::NOT_FOUND,
            "did_not_found",
            "DID Not Found: its suffix is no hash",
        )
    })
}

pub(crate) async fn body(body: Body) -> Result<Bytes, Problem> {
    body_within(body, BODY_BYTES).await
}

pub(crate) async fn body_within(body: Body, limit: usize) -> Result<Bytes, Problem> {
    let slow = |_| {
        Problem::new(
            StatusCode::REQUEST_TIMEOUT,
            "timeout",
            format!("the body did not arrive within {} s", IDLE.as_secs()),
        )
    };
    let large = |_| {
        Problem::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            "body_too_large",
            format!("a body may have at most {limit} bytes"),
        )
    };
    tokio::time::timeout(IDLE, axum::body::to_bytes(body, limit))
        .await
        .map_err(slow)?
        .map_err(large)
}
