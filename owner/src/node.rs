//! Talks to an ION node. Only `GET /identifiers/DID` and `POST /operations` are needed of it.

use std::time::Duration;

use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderValue};
use reqwest::{Client, Method, Proxy, RequestBuilder, StatusCode};
use serde::Deserialize;
use serde_json::Value;
use sidelight_cas::{cause, client_builder, has_private_host};
use sidelight_protocol::{encoding, typed};
use url::Url;

use crate::Error;
use crate::name::Name;
use crate::state::State;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
const TIMEOUT: Duration = Duration::from_secs(60);
const MAX_ANSWER_BYTES: usize = 64 << 20;
const MAX_QUOTED_CHARACTERS: usize = 500;
const QUEUED_ALREADY: &str = "queueing_multiple_operations_per_did_not_allowed";

/// An ION node. No redirect is followed, so the token goes nowhere else.
#[derive(Clone, Debug)]
pub struct Node {
    base: Url,
    token: Option<HeaderValue>,
    client: Client,
}

/// What a node says of a DID.
pub(crate) struct Lookup {
    /// The state, or the node's words for not having one.
    pub state: Result<State, String>,
    /// A warning, if the node says that it is not current.
    pub stale: Option<String>,
    /// The node is a sidelight, and so reports on its queue.
    pub is_sidelight: bool,
}

/// What a node says to a request that it does not refuse outright.
pub(crate) enum Receipt {
    Taken {
        id: Option<String>,
        warning: Option<String>,
    },
    /// The DID has an operation in the queue. ION says so even if it is the same one.
    Occupied(Error),
}

/// What `GET /operations/…` says.
#[derive(Deserialize)]
pub(crate) struct Report {
    #[serde(rename = "type")]
    pub kind: String,
    pub status: String,
    pub outcome: Option<String>,
    pub reason: Option<String>,
    pub warning: Option<String>,
    pub waiting: Option<String>,
}

struct Answer {
    status: StatusCode,
    headers: HeaderMap,
    body: Vec<u8>,
}

impl Answer {
    fn header(&self, name: &str) -> Option<String> {
        let value = self.headers.get(name)?;
        Some(String::from_utf8_lossy(value.as_bytes()).into_owned())
    }

    fn member(&self, name: &str) -> Option<String> {
        let body: Value = serde_json::from_slice(&self.body).ok()?;
        let text = body[name].as_str()?;
        Some(text.chars().take(MAX_QUOTED_CHARACTERS).collect())
    }

    /// Why it is no success.
    fn words(&self) -> String {
        match (self.member("message"), self.member("code")) {
            (Some(message), Some(code)) if message != code => format!("{message} ({code})"),
            (Some(words), _) | (None, Some(words)) => words,
            (None, None) => match self.header("location") {
                Some(target) => format!("HTTP {}, to {target}", self.status),
                None => format!("HTTP {}", self.status),
            },
        }
    }
}

impl Node {
    /// A URL with no scheme gets `http://`. The proxy is not used for a private address. A TLS
    /// provider must be installed.
    pub fn new(url: &str, proxy: Option<&Url>) -> Result<Node, Error> {
        let text = typed::pasted(url);
        let scheme = if text.contains("://") { "" } else { "http://" };
        let is_usable = |url: &Url| {
            ["http", "https"].contains(&url.scheme())
                && !url.path().contains('@')
                && url.query().is_none()
                && url.fragment().is_none()
        };
        let parsed = Url::parse(&format!("{scheme}{text}")).ok();
        let Some(mut base) = parsed.filter(is_usable) else {
            let rule = "the node must be an http or https URL, such as http://127.0.0.1:3000";
            return Err(Error::Invalid(rule.into()));
        };
        let path = base.path().trim_end_matches('/');
        let route = ["/operations", "/identifiers"].map(|route| path.strip_suffix(route));
        let path = route
            .into_iter()
            .flatten()
            .next()
            .unwrap_or(path)
            .to_owned();
        base.set_path(&path);

        let failed = |error| Error::Invalid(format!("HTTP cannot be set up: {}", cause(error)));
        let mut builder = client_builder(CONNECT_TIMEOUT).timeout(TIMEOUT);
        let proxy = proxy.filter(|_| !has_private_host(&base));
        if let Some(proxy) = proxy {
            builder = builder.proxy(Proxy::all(proxy.clone()).map_err(failed)?);
        } else if base.scheme() == "http" {
            builder = builder.tls_certs_only([]);
        }
        Ok(Node {
            base,
            token: None,
            client: builder.build().map_err(failed)?,
        })
    }

    /// Sends `Authorization: Bearer TOKEN` with every request.
    pub fn set_token(&mut self, token: &str) -> Result<(), Error> {
        let token = token.trim();
        let is_usable = !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
        let mut header = (HeaderValue::try_from(format!("Bearer {token}")).ok())
            .filter(|_| is_usable)
            .ok_or_else(|| Error::Invalid("a token must be visible ASCII characters".into()))?;
        header.set_sensitive(true);
        self.token = Some(header);
        Ok(())
    }

    /// Without any password or path, which may be secret.
    fn shown(&self) -> String {
        format!("the node at {}", self.base.origin().ascii_serialization())
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let base = self.base.as_str().trim_end_matches('/');
        let request = self.client.request(method, format!("{base}{path}"));
        match &self.token {
            Some(token) => request.header(AUTHORIZATION, token),
            None => request,
        }
    }

    async fn ask(&self, request: RequestBuilder) -> Result<Answer, Error> {
        let node = self.shown();
        let failed = |error| Error::Unavailable(format!("{node} did not answer: {}", cause(error)));
        let mut response = request.send().await.map_err(failed)?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            body.extend_from_slice(&chunk);
            if body.len() > MAX_ANSWER_BYTES {
                let limit = MAX_ANSWER_BYTES >> 20;
                return Err(Error::Unavailable(format!("{node} sent over {limit} MiB")));
            }
        }
        Ok(Answer {
            status: response.status(),
            headers: response.headers().clone(),
            body,
        })
    }

    fn failure(&self, answer: &Answer) -> Error {
        let (node, words) = (self.shown(), answer.words());
        match answer.status.as_u16() {
            401 if self.token.is_none() => Error::Refused(format!("{node} wants a token")),
            401 => Error::Refused(format!("{node} does not take this token")),
            408 | 429 | 500 | 502.. => Error::Unavailable(format!("{node} failed: {words}")),
            _ => Error::Refused(format!("{node} refuses: {words}")),
        }
    }

    /// Fails with [`Error::InvalidDid`] if the DID is not of the node's network.
    pub(crate) async fn look_up(&self, name: &Name) -> Result<Lookup, Error> {
        let request = self.request(Method::GET, &format!("/identifiers/{name}"));
        let (answer, node) = (self.ask(request).await?, self.shown());
        let state = match answer.status.as_u16() {
            status @ (200 | 410) => State::read(&answer.body, status == 410).map_err(|error| {
                Error::Unavailable(format!("{node} does not answer as ION does: {error}"))
            })?,
            404 if answer.member("code").as_deref() == Some("not_found") => {
                let fault = format!("{node} has no such route; give its URL without a path");
                return Err(Error::Invalid(fault));
            }
            404 => None,
            400 => {
                let words = answer.words();
                return Err(Error::InvalidDid(format!(
                    "{node} refuses the DID: {words}"
                )));
            }
            _ => return Err(self.failure(&answer)),
        };
        let stale = answer.header("sidelight-stale");
        Ok(Lookup {
            state: state.ok_or_else(|| format!("{node} answers: {}", answer.words())),
            stale: stale.map(|code| {
                format!("{node} is not current ({code}), so the DID may have changed unseen")
            }),
            is_sidelight: answer.headers.contains_key("sidelight-height"),
        })
    }

    pub(crate) async fn submit(&self, body: String) -> Result<Receipt, Error> {
        let request = self.request(Method::POST, "/operations");
        let request = request.header(CONTENT_TYPE, "application/json").body(body);
        let answer = self.ask(request).await?;
        if answer.status.is_success() {
            let is_id = |id: &String| id.split('.').all(encoding::is_base64url);
            return Ok(Receipt::Taken {
                id: answer.header("sidelight-operation").filter(is_id),
                warning: answer.header("sidelight-warning"),
            });
        }
        match answer.member("code").as_deref() {
            Some(QUEUED_ALREADY) => Ok(Receipt::Occupied(self.failure(&answer))),
            _ => Err(self.failure(&answer)),
        }
    }

    /// By an operation's id or a DID. Nothing if the node has no report to give.
    pub(crate) async fn report(&self, subject: &str) -> Result<Option<Report>, Error> {
        let request = self.request(Method::GET, &format!("/operations/{subject}"));
        let answer = self.ask(request).await?;
        let report = serde_json::from_slice(&answer.body).ok();
        Ok(report.filter(|_| answer.status == StatusCode::OK))
    }
}
