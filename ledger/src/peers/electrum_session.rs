//! One connection to an Electrum server: JSON-RPC in lines, over TCP or TLS.

use std::collections::BTreeMap;
use std::fmt;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, SignatureScheme};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use url::Url;

use super::dial::{HostPort, dial};

pub(super) const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
/// The largest transaction, with its witness, in hex.
const MAX_LINE_BYTES: u64 = 8_100_000;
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
    /// What the server calls itself.
    pub software: String,
}

impl Session {
    pub async fn open(server: &ElectrumServer, proxy: Option<&Url>) -> io::Result<Session> {
        let socket = dial(&server.address, proxy).await?;
        let stream: Box<dyn Stream> = if server.is_tls {
            let name =
                ServerName::try_from(server.address.host.clone()).map_err(io::Error::other)?;
            Box::new(timeout(ANSWER_TIMEOUT, tls()?.connect(name, socket)).await??)
        } else {
            Box::new(socket)
        };
        let mut session = Session {
            stream: BufReader::new(stream),
            next_id: 0,
            software: String::new(),
        };
        let client = concat!("sidelight ", env!("CARGO_PKG_VERSION"));
        let answers = session
            .call("server.version", &[json!([client, ["1.4", "1.4.2"]])])
            .await?;
        let software = answers[0].result[0]
            .as_str()
            .ok_or_else(|| io::Error::other("it refuses protocol 1.4"))?;
        session.software = software
            .chars()
            .filter(|c| c.is_ascii_graphic() || *c == ' ')
            .take(80)
            .collect();
        Ok(session)
    }

    /// Calls one method with each list of parameters, all at once. The answers are in the same
    /// order.
    pub async fn call(&mut self, method: &str, params: &[Value]) -> io::Result<Vec<Answer>> {
        let ids = self.next_id..self.next_id + params.len();
        self.next_id = ids.end;
        let line = |(id, params)| {
            format!(
                "{}\n",
                json!({"jsonrpc": "2.0", "id": id, "method": method, "params": params})
            )
        };
        let requests: String = ids.clone().zip(params).map(line).collect();
        let exchange = async {
            self.stream.write_all(requests.as_bytes()).await?;
            self.stream.flush().await?;
            let mut answers = BTreeMap::new();
            while answers.len() < ids.len() {
                let answer = self.next_answer().await?;
                if let Some(id) = answer.id.filter(|id| ids.contains(id)) {
                    answers.insert(id, answer);
                }
            }
            Ok(answers.into_values().collect())
        };
        timeout(ANSWER_TIMEOUT, exchange).await?
    }

    async fn next_answer(&mut self) -> io::Result<Answer> {
        let mut line = Vec::new();
        (&mut self.stream)
            .take(MAX_LINE_BYTES)
            .read_until(b'\n', &mut line)
            .await?;
        if line.last() != Some(&b'\n') {
            return Err(io::Error::other(
                "its answer is cut short, or longer than any transaction",
            ));
        }
        // As a tree, a long answer of many small values would take far more memory than its text.
        let value_count = line.iter().filter(|byte| b",[{".contains(byte)).count();
        let answer = (value_count <= MAX_JSON_VALUES)
            .then(|| serde_json::from_slice(&line).ok())
            .flatten();
        answer.ok_or_else(|| io::Error::other("it does not speak Electrum's protocol"))
    }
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
