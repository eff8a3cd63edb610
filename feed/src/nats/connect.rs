//! The connection, and the few requests that everything else is made of.

use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::time::Duration;

use async_nats::header::NATS_EXPECTED_LAST_SEQUENCE;
use async_nats::jetstream::context::GetStreamErrorKind;
use async_nats::jetstream::message::StreamMessage;
use async_nats::jetstream::stream::{Info, LastRawMessageErrorKind};
use async_nats::jetstream::{Context, ErrorCode};
use async_nats::{ConnectOptions, HeaderMap, ServerAddr};
use bytes::Bytes;
use futures::{Stream, StreamExt};
use sidelight_protocol::typed;

use super::Error;

const TIMEOUT: Duration = Duration::from_secs(2);
pub(super) const REQUESTS_AT_ONCE: usize = 32;

/// Whether an observer wrote this message. Each of theirs names the place before its own, and a
/// copy that another client sent again names the wrong one.
pub(super) fn is_observers(message: &StreamMessage) -> bool {
    let before = message
        .headers
        .get(NATS_EXPECTED_LAST_SEQUENCE)
        .and_then(|place| place.as_str().parse::<u64>().ok());
    before.is_some() && before == message.sequence.checked_sub(1)
}

#[derive(Clone, Default)]
pub struct Settings {
    /// Without credentials.
    pub servers: Vec<String>,
    pub replicas: usize,
    pub shards: u32,
    pub user: Option<String>,
    pub password: Option<String>,
    pub password_file: Option<PathBuf>,
    pub token: Option<String>,
    pub token_file: Option<PathBuf>,
    pub credentials_file: Option<PathBuf>,
    pub tls_ca_file: Option<PathBuf>,
    /// A client certificate and its key.
    pub tls_identity: Option<(PathBuf, PathBuf)>,
}

pub(super) struct Message {
    pub subject: String,
    pub headers: HeaderMap,
    pub payload: Bytes,
}

#[derive(Clone)]
pub(super) struct Nats(pub Context);

/// Connects, and asks JetStream for a sign of life.
pub async fn check(settings: &Settings) -> Result<(), Error> {
    Ok(Nats::connect(settings)
        .await?
        .0
        .query_account()
        .await
        .map(drop)?)
}

/// The setting `key` as it is given, or from its file.
fn secret(
    key: &str,
    given: &Option<String>,
    file: &Option<PathBuf>,
) -> Result<Option<String>, Error> {
    let Some(path) = file else {
        return Ok(given.clone());
    };
    let read = std::fs::read(path).and_then(|bytes| typed::secret(&bytes));
    read.map(Some)
        .map_err(|cause| Error::Unreachable(format!("{key}_file {}: {cause}", path.display())))
}

impl Nats {
    /// Once made, the connection mends itself for ever.
    pub async fn connect(settings: &Settings) -> Result<Nats, Error> {
        let mut options = ConnectOptions::new()
            .name("sidelight")
            .connection_timeout(TIMEOUT)
            .request_timeout(Some(TIMEOUT));
        options = options.ping_interval(Duration::from_secs(5));
        let password = secret("nats.password", &settings.password, &settings.password_file)?;
        if let (Some(user), Some(password)) = (&settings.user, password) {
            options = options.user_and_password(user.clone(), password);
        }
        if let Some(token) = secret("nats.token", &settings.token, &settings.token_file)? {
            options = options.token(token);
        }
        if let Some(path) = &settings.credentials_file {
            let unusable = |cause| {
                Error::Unreachable(format!("nats.credentials_file {}: {cause}", path.display()))
            };
            let text = std::fs::read(path)
                .and_then(|bytes| typed::saved(&bytes).map_err(std::io::Error::other));
            options = options
                .credentials(&text.map_err(unusable)?)
                .map_err(unusable)?;
        }
        if let Some(path) = &settings.tls_ca_file {
            options = options
                .add_root_certificates(path.clone())
                .require_tls(true);
        }
        if let Some((certificate, key)) = &settings.tls_identity {
            options = options
                .add_client_certificate(certificate.clone(), key.clone())
                .require_tls(true);
        }
        let servers: Result<Vec<ServerAddr>, _> = settings
            .servers
            .iter()
            .map(|server| server.parse())
            .collect();
        let client = options
            .connect(servers.map_err(|error| Error::Unreachable(format!("nats.url: {error}")))?)
            .await?;
        Ok(Nats(
            async_nats::jetstream::ContextBuilder::new()
                .timeout(TIMEOUT)
                .ack_timeout(TIMEOUT)
                .build(client),
        ))
    }

    pub fn is_connected(&self) -> bool {
        self.0.client().connection_state() == async_nats::connection::State::Connected
    }

    /// How often the client has connected.
    pub fn connections(&self) -> u64 {
        self.0
            .client()
            .statistics()
            .connects
            .load(Ordering::Relaxed)
    }

    pub async fn info(&self, stream: &str) -> Result<Option<Info>, Error> {
        match self.0.get_stream(stream).await {
            Ok(found) => Ok(Some(found.cached_info().clone())),
            Err(error) => match error.kind() {
                GetStreamErrorKind::JetStream(cause)
                    if cause.error_code() == ErrorCode::STREAM_NOT_FOUND =>
                {
                    Ok(None)
                }
                _ => Err(error.into()),
            },
        }
    }

    /// The last message on a subject. It comes from the stream's leader, since a follower may lag.
    pub async fn last(&self, stream: &str, subject: &str) -> Result<Option<StreamMessage>, Error> {
        if !self.is_connected() {
            return Err(Error::Unreachable("no server is connected".into()));
        }
        match self
            .0
            .get_stream_no_info(stream)
            .await?
            .get_last_raw_message_by_subject(subject)
            .await
        {
            Ok(message) => Ok(Some(message)),
            Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// The messages at these places in a stream, without those that were deleted.
    pub fn messages_at(
        &self,
        stream: &str,
        places: impl Iterator<Item = u64>,
    ) -> impl Stream<Item = Result<StreamMessage, Error>> + Unpin {
        let reads = futures::stream::iter(places).map(move |at| self.message_at(stream, at));
        reads
            .buffered(REQUESTS_AT_ONCE)
            .filter_map(|read| std::future::ready(read.transpose()))
    }

    async fn message_at(
        &self,
        stream: &str,
        sequence: u64,
    ) -> Result<Option<StreamMessage>, Error> {
        match self
            .0
            .get_stream_no_info(stream)
            .await?
            .get_raw_message(sequence)
            .await
        {
            Ok(message) => Ok(Some(message)),
            Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// Sends all without waiting between them, and returns the last one's sequence number once all
    /// are stored.
    pub async fn publish(&self, messages: impl IntoIterator<Item = Message>) -> Result<u64, Error> {
        let mut acks = Vec::new();
        for Message {
            subject,
            headers,
            payload,
        } in messages
        {
            acks.push(match headers.is_empty() {
                true => self.0.publish(subject, payload).await?,
                false => {
                    self.0
                        .publish_with_headers(subject, headers, payload)
                        .await?
                }
            });
        }
        let mut sequence = 0;
        for ack in acks {
            sequence = ack.await?.sequence;
        }
        Ok(sequence)
    }
}
