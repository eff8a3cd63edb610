//! The two places that states come from. Everything else about resolving is the same for both.

use std::time::Duration;

use axum::http::header::{ACCEPT, CONTENT_TYPE, ETAG, LOCATION};
use axum::http::request::Parts;
use axum::response::Response;
use bytes::Bytes;
use sidelight_index::Freshness;
use sidelight_protocol::Suffix;
use sidelight_resolver::{Error, ErrorKind, Lookup, When, look_up};

use crate::FleetApi;
use crate::context::Node;
use crate::freshness::{HEIGHT, SEQ, STALE};

pub(crate) trait States: Send + Sync + 'static {
    /// What stands between `did:` and the suffix.
    fn method(&self) -> impl Future<Output = Result<impl AsRef<str> + Send, Error>> + Send;

    fn look_up(
        &self,
        suffix: Option<Suffix>,
        when: When,
    ) -> impl Future<Output = Result<(Lookup, Freshness), Error>> + Send;

    /// For an answer that needed no look-up. A fleet knows nothing until NATS has answered once.
    fn freshness(&self) -> Option<Freshness>;

    fn max_staleness(&self) -> Option<Duration>;

    /// Another node's answer to a request for the past, if such requests are passed on.
    fn pass_on(
        &self,
        request: &Parts,
        body: Bytes,
    ) -> impl Future<Output = Option<Result<Response, Error>>> + Send;
}

impl States for Node {
    async fn method(&self) -> Result<impl AsRef<str> + Send, Error> {
        Ok(&self.api.index.network().method)
    }

    async fn look_up(
        &self,
        suffix: Option<Suffix>,
        when: When,
    ) -> Result<(Lookup, Freshness), Error> {
        if when == When::Now {
            let (mut lookup, freshness) = look_up(&self.api.index, suffix, when)?;
            if let Some(suffix) = suffix {
                self.note_if_queued(suffix, &mut lookup);
            }
            return Ok((lookup, freshness));
        }
        let index = self.api.index.clone();
        self.costly
            .run(move || look_up(&index, suffix, when))
            .await
            .map_err(|busy| ErrorKind::Unavailable.because(busy.message))?
    }

    fn freshness(&self) -> Option<Freshness> {
        Some(self.api.index.freshness())
    }

    fn max_staleness(&self) -> Option<Duration> {
        self.api.max_staleness
    }

    async fn pass_on(&self, _: &Parts, _: Bytes) -> Option<Result<Response, Error>> {
        None
    }
}

fn unavailable(cause: impl ToString) -> Error {
    ErrorKind::Unavailable.because(cause.to_string())
}

impl States for FleetApi {
    async fn method(&self) -> Result<impl AsRef<str> + Send, Error> {
        Ok(self
            .fleet
            .layout()
            .await
            .map_err(unavailable)?
            .network
            .method
            .clone())
    }

    async fn look_up(
        &self,
        suffix: Option<Suffix>,
        when: When,
    ) -> Result<(Lookup, Freshness), Error> {
        match when {
            When::Now => {
                let (lookup, status) = self.fleet.look_up(suffix).await.map_err(unavailable)?;
                Ok((lookup, status.freshness_about(suffix, self.max_age)))
            }
            _ => Err(ErrorKind::FeatureNotSupported.because(
                "this resolver holds only current states, so it takes no versionId or versionTime",
            )),
        }
    }

    fn freshness(&self) -> Option<Freshness> {
        Some(self.fleet.last_status()?.freshness(self.max_age))
    }

    fn max_staleness(&self) -> Option<Duration> {
        self.max_staleness
    }

    async fn pass_on(&self, request: &Parts, body: Bytes) -> Option<Result<Response, Error>> {
        let base = self.history.as_ref()?.as_str().trim_end_matches('/');
        let url = format!("{base}{}", request.uri.path_and_query()?);
        let mut passed = self
            .http
            .request(request.method.clone(), url)
            .body(body)
            .timeout(crate::limits::IDLE);
        for accept in request.headers.get_all(ACCEPT) {
            passed = passed.header(ACCEPT, accept);
        }
        let relay = async {
            let theirs = passed.send().await?;
            let (status, headers) = (theirs.status(), theirs.headers().clone());
            let mut ours = Response::new(theirs.bytes().await?.into());
            *ours.status_mut() = status;
            ours.headers_mut().extend(
                [CONTENT_TYPE, ETAG, LOCATION, STALE, HEIGHT, SEQ]
                    .into_iter()
                    .filter_map(|name| Some((name.clone(), headers.get(name)?.clone()))),
            );
            Ok::<_, reqwest::Error>(ours)
        };
        Some(
            relay
                .await
                .map_err(|_| unavailable("the node that answers for history is out of reach")),
        )
    }
}
