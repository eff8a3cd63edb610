//! One connection to an Electrum server: JSON-RPC in lines, over TCP or TLS.

use std::collections::BTreeSet;
use std::fmt;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, SignatureScheme};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use url::Url;

use super::dial::{HostPort, dial};

/// A server may be silent for this long, and take this long for one whole answer.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(20);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(180);
/// The largest transaction, with its witness, in hex.
const MAX_LINE_BYTES: usize = 8_100_000;
const MAX_JSON_VALUES: usize = 1000;

/// Where an Electrum server is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ElectrumServer {
    address: HostPort,
    is_tls: bool,
}

impl ElectrumServer {
    /// Reads `ssl://host:port` or `tcp://host:port`. The port may be left out.
    pub fn parse(text: &str) -> Option<ElectrumServer> {
        let url = Url::parse(text).ok()?;
        let (is_tls, default_port) = match url.scheme() {
            "ssl" | "tls" => (true, 50002),
            "tcp" => (false, 50001),
            _ => return None,
        };
        Some(ElectrumServer {
            address: HostPort::of_url(&url, default_port)?,
            is_tls,
        })
    }
}

impl fmt::Display for ElectrumServer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}://{}",
            if self.is_tls { "ssl" } else { "tcp" },
            self.address
        )
    }
}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// One answer of JSON-RPC.
#[derive(Deserialize)]
pub(super) struct Answer {
    id: Option<usize>,
    #[serde(default)]
    pub result: Value,
    #[serde(default)]
    pub error: Value,
}

/// One connection, on which each line is a message.
pub(super) struct Session {
    stream: BufReader<Box<dyn Stream>>,
    next_id: usize,
    /// The requests that it has yet to answer.
    open: BTreeSet<usize>,
    /// What the server calls itself.
    pub software: String,
}

impl Session {
    pub async fn open(server: &ElectrumServer, proxy: Option<&Url>) -> io::Result<Session> {
        let socket = dial(&server.address, proxy).await?;
        let stream: Box<dyn Stream> = if server.is_tls {
            let name =
                ServerName::try_from(server.address.host.clone()).map_err(io::Error::other)?;
            Box::new(timeout(SILENCE_TIMEOUT, tls()?.connect(name, socket)).await??)
        } else {
            Box::new(socket)
        };
        let mut session = Session {
            stream: BufReader::new(stream),
            next_id: 0,
            open: BTreeSet::new(),
            software: String::new(),
        };
        let client = concat!("sidelight ", env!("CARGO_PKG_VERSION"));
        session
            .send("server.version", &[json!([client, ["1.4", "1.4.2"]])])
            .await?;
        let (_, answer) = session.next_answer().await?;
        let software = answer.result[0]
            .as_str()
            .ok_or_else(|| io::Error::other("it refuses protocol 1.4"))?;
        session.software = printable(software);
        Ok(session)
    }

    /// Calls one method with each list of parameters, all at once. Returns the first call's id,
    /// from which the others count on.
    pub async fn send(&mut self, method: &str, params: &[Value]) -> io::Result<usize> {
        let first = self.next_id;
        let mut requests = String::new();
        for params in params {
            let request =
                json!({"jsonrpc": "2.0", "id": self.next_id, "method": method, "params": params});
            requests.push_str(&format!("{request}\n"));
            self.open.insert(self.next_id);
            self.next_id += 1;
        }
        timeout(SILENCE_TIMEOUT, self.stream.write_all(requests.as_bytes())).await??;
        timeout(SILENCE_TIMEOUT, self.stream.flush()).await??;
        Ok(first)
    }

    /// The answer to one of the open calls, with its id.
    pub async fn next_answer(&mut self) -> io::Result<(usize, Answer)> {
        let wanted = async {
            loop {
                let answer = self.next_message().await?;
                if let Some(id) = answer.id.filter(|id| self.open.remove(id)) {
                    return Ok((id, answer));
                }
            }
        };
        timeout(ANSWER_TIMEOUT, wanted).await?
    }

    async fn next_message(&mut self) -> io::Result<Answer> {
        let mut line = Vec::new();
        while line.last() != Some(&b'\n') {
            let at_hand = timeout(SILENCE_TIMEOUT, self.stream.fill_buf()).await??;
            let Some(piece) = at_hand.split_inclusive(|byte| *byte == b'\n').next() else {
                return Err(io::Error::other("it closed the connection"));
            };
            line.extend_from_slice(piece);
            let taken = piece.len();
            self.stream.consume(taken);
            if line.len() > MAX_LINE_BYTES {
                return Err(io::Error::other(
                    "its answer is longer than any transaction",
                ));
            }
        }
        // As a tree, a long answer of many small values would take far more memory than its text.
        let value_count = line.iter().filter(|byte| b",[{".contains(byte)).count();
        let answer = (value_count <= MAX_JSON_VALUES)
            .then(|| serde_json::from_slice(&line).ok())
            .flatten();
        answer.ok_or_else(|| io::Error::other("it does not speak Electrum's protocol"))
    }
}

/// The start of a server's text, without anything that could act on a terminal.
pub(super) fn printable(text: &str) -> String {
    text.chars()
        .filter(|c| c.is_ascii_graphic() || *c == ' ')
        .take(160)
        .collect()
}

/// Most Electrum servers sign their own certificates, and none is trusted for anything. So TLS only
/// keeps onlookers from reading, and any certificate is taken.
fn tls() -> io::Result<TlsConnector> {
    #[allow(
        deprecated,
        reason = "ring lacks post-quantum key exchange, and all we fetch is public"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let verifier = AnyCertificate(
        provider
            .signature_verification_algorithms
            .supported_schemes(),
    );
    let config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(io::Error::other)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_no_client_auth();
    Ok(TlsConnector::from(Arc::new(config)))
}

#[derive(Debug)]
struct AnyCertificate(Vec<SignatureScheme>);

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.clone()
    }
}
