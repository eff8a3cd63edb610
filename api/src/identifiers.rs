//! Resolution: ION's route, and the HTTP binding of W3C DID Resolution.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::{ACCEPT, CONTENT_TYPE};
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use serde_json::{Map, Value};
use sidelight_index::{Freshness, Stale};
use sidelight_protocol::{Did, Suffix, typed};
use sidelight_resolver::{
    Answer, Error, ErrorKind, Lookup, Media, Options, Query, Resolved, When, check_staleness,
    decode, ion_error, ion_result, parameters, w3c_error,
};

use crate::freshness::dated;
use crate::params;
use crate::reply::{answer, negotiated};
use crate::states::States;

/// One request's use of the states. It remembers what they rested on, so that a refusal can say so
/// too.
struct Reading<'a, S> {
    states: &'a S,
    freshness: Option<Freshness>,
}

impl<'a, S: States> Reading<'a, S> {
    fn of(states: &'a S) -> Self {
        Reading {
            states,
            freshness: None,
        }
    }

    async fn look_up(&mut self, suffix: Option<Suffix>, when: When) -> Result<Lookup, Error> {
        let (lookup, freshness) = self.states.look_up(suffix, when).await?;
        self.freshness = Some(freshness);
        check_staleness(self.stale(), self.states.max_staleness()).map(|()| lookup)
    }

    fn stale(&self) -> Option<&Stale> {
        self.freshness.as_ref()?.stale.as_ref()
    }

    fn answer(&self, result: Answer) -> Response {
        dated(answer(result), self.freshness.as_ref())
    }

    fn refuse(mut self, word: impl FnOnce(Option<&Stale>) -> Answer) -> Response {
        self.freshness = self.freshness.or_else(|| self.states.freshness());
        self.answer(word(self.stale()))
    }
}

pub(crate) async fn ion<S: States>(State(states): State<Arc<S>>, request: Parts) -> Response {
    let mut reading = Reading::of(&*states);
    let resolve = async {
        let (text, mut options) = (
            decode(
                request
                    .uri
                    .path()
                    .strip_prefix("/identifiers/")
                    .unwrap_or_default(),
            ),
            Options::default(),
        );
        for (name, value) in parameters(request.uri.query().unwrap_or_default())
            .filter(|(name, _)| name.starts_with("version"))
        {
            options.set(&name, &value)?;
        }
        let did = Did::parse(typed::pasted(&text), states.method().await?.as_ref())?;
        if options.when != When::Now
            && let Some(relayed) = states.pass_on(&request, Bytes::new()).await
        {
            return relayed;
        }
        let lookup = reading.look_up(did.suffix, options.when).await?;
        Ok(reading.answer(ion_result(
            &Resolved::new(did, options.when, lookup)?,
            reading.stale(),
        )))
    };
    let resolved = resolve.await;
    let mut response =
        resolved.unwrap_or_else(|error| reading.refuse(|stale| ion_error(&error, stale)));
    // JSON needs no charset, but without one the Universal Resolver reads it as Latin-1.
    let with_charset = HeaderValue::from_static("application/json; charset=utf-8");
    response.headers_mut().insert(CONTENT_TYPE, with_charset);
    response
}

/// The `did-ion` crate leaves the slash out after `/identifiers`, and takes the body for a bare
/// document with absolute ids. No other client comes by this path, so it can get what it expects
/// without changing ION's route.
pub(crate) async fn for_did_ion<S: States>(
    states: State<Arc<S>>,
    mut request: Request,
) -> Response {
    let did = request.uri().path().trim_start_matches("/identifiers");
    let query = request.uri().query().unwrap_or_default();
    *request.uri_mut() = format!("/1.0/identifiers/{did}?expandRelativeUrls=true&{query}")
        .parse()
        .unwrap_or_default();
    if request
        .headers()
        .get(ACCEPT)
        .is_none_or(|accept| accept == "*/*")
    {
        request
            .headers_mut()
            .insert(ACCEPT, HeaderValue::from_static(Media::DidLdJson.name()));
    }
    w3c(states, request).await
}

pub(crate) async fn w3c<S: States>(State(states): State<Arc<S>>, request: Request) -> Response {
    let (request, body) = request.into_parts();
    let body = match request.method {
        Method::POST => match params::body(body).await {
            Ok(body) => body,
            Err(problem) => return dated(problem.into_response(), states.freshness().as_ref()),
        },
        _ => Bytes::new(),
    };
    let accept = request
        .headers
        .get_all(ACCEPT)
        .iter()
        .filter_map(|value| value.to_str().ok())
        .collect::<Vec<_>>()
        .join(",");
    let path = request
        .uri
        .path()
        .strip_prefix("/1.0/identifiers/")
        .unwrap_or_default();
    let mut did_url = decode(path).into_owned();
    let mut query = request.uri.query().unwrap_or_default();
    // After a DID that is not encoded, a client that asks for dereferencing has written the DID
    // URL's own query.
    if path.starts_with("did:")
        && !path.contains('%')
        && !query.is_empty()
        && Media::negotiate(Some(&accept), &[Media::Resolution, Media::Dereferencing])
            == Some(Media::Dereferencing)
    {
        did_url.extend(["?", std::mem::take(&mut query)]);
    }
    let mut selects = did_url.contains(['#', '/'])
        || [query, &did_url]
            .iter()
            .any(|text| text.contains("service=") || text.contains("serviceType="));

    let mut reading = Reading::of(&*states);
    let resolve = async {
        let options = options(query, &body);
        let method = states.method().await?;
        // The specification checks the DID before its options.
        let query = Query::parse(
            &did_url,
            options.clone().unwrap_or_default(),
            method.as_ref(),
        )?;
        options?;
        selects = query.selects();
        let media = query.negotiate(Some(&accept))?;
        if query.when() != When::Now
            && let Some(relayed) = states.pass_on(&request, body.clone()).await
        {
            return relayed;
        }
        let lookup = reading.look_up(query.suffix(), query.when()).await?;
        Ok(reading.answer(query.answer(lookup, media, reading.stale())?))
    };
    let resolved = resolve.await;
    negotiated(resolved.unwrap_or_else(|error| {
        reading.refuse(|stale| w3c_error(&error, Some(&accept), selects, stale))
    }))
}

/// The options in the HTTP query, and those in the JSON body of a POST.
fn options(query: &str, body: &[u8]) -> Result<Options, Error> {
    let mut options = Options::default();
    parameters(query).try_for_each(|(name, value)| options.set(&name, &value))?;
    if body.trim_ascii().is_empty() {
        return Ok(options);
    }
    let invalid = |fault: String| ErrorKind::InvalidOptions.because(fault);
    let members: Map<String, Value> = serde_json::from_slice(body).map_err(|error| {
        invalid(format!(
            "the body must be a JSON object of options: {error}"
        ))
    })?;
    for (name, value) in members {
        match value {
            Value::String(text) => options.set(&name, &text)?,
            Value::Bool(_) | Value::Number(_) => options.set(&name, &value.to_string())?,
            Value::Null => {}
            _ => {
                return Err(invalid(format!(
                    "the option {name:?} must be a string or a boolean"
                )));
            }
        }
    }
    Ok(options)
}
