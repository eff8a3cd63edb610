//! What the settings come to, with their defaults.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use sidelight_consortium::Domain;
use sidelight_feed::nats;
use sidelight_ledger::{
    Auth, ElectrumServer, HostPort, PeersSettings, Seeds, default_electrum_servers, default_port,
};
use sidelight_protocol::{Height, LockId, MAX_BATCH_OPERATIONS, Network, Preset, is_method, typed};
use sidelight_resolver::decode;
use sidelight_writer::Fees;
use url::Url;

use super::Config;
use super::value::{Given, SourceHeader};
use crate::Error;

const MAX_SATOSHIS: u64 = 2_100_000_000_000_000;

#[derive(Clone)]
pub struct Settings {
    pub data_dir: PathBuf,
    pub listen: SocketAddr,
    pub metrics_listen: Option<SocketAddr>,
    pub log: tracing::Level,
    pub log_format: LogFormat,
    pub network: Network,
    /// Whether any `[network]` setting is given. If none is, a command that only reads takes the
    /// data folder's.
    pub network_is_given: bool,
    /// The names of those that are.
    pub network_keys: Vec<&'static str>,
    pub max_staleness: Option<Duration>,
    pub bitcoin: sidelight_ledger::CoreSettings,
    /// Present if blocks come from peers, and not from Bitcoin Core.
    pub peers: Option<PeersSettings>,
    /// False if the followed nodes are the only source of blocks.
    pub has_bitcoin_source: bool,
    pub follow: FollowSettings,
    pub poll_interval: Duration,
    pub ipfs_api: Vec<Url>,
    pub gateways: Vec<Url>,
    pub ipfs_headers: Vec<SourceHeader>,
    pub proxy: Option<Url>,
    pub ipfs_timeout: Duration,
    pub retry_after: Duration,
    pub max_retry_after: Duration,
    pub pin: bool,
    pub nats: Option<nats::Settings>,
    pub writer: Option<WriterSettings>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

impl LogFormat {
    pub fn name(self) -> &'static str {
        match self {
            LogFormat::Text => "text",
            LogFormat::Json => "json",
        }
    }

    fn parse(text: &str) -> Option<LogFormat> {
        [LogFormat::Text, LogFormat::Json]
            .into_iter()
            .find(|format| format.name().eq_ignore_ascii_case(text))
    }
}

#[derive(Clone)]
pub struct FollowSettings {
    pub nodes: Vec<Url>,
    pub audit: bool,
    pub consortium: Option<Domain>,
    pub genesis_file: Option<PathBuf>,
}

impl FollowSettings {
    /// Whether it names nodes, or a way to find them.
    pub fn has_nodes(&self) -> bool {
        !self.nodes.is_empty() || self.consortium.is_some()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum BitcoinSource {
    Core,
    Peers,
    None,
}

#[derive(Clone)]
pub struct WriterSettings {
    pub key_file: PathBuf,
    pub token_file: Option<PathBuf>,
    pub allow_anonymous: bool,
    pub allowed_origins: Vec<String>,
    pub batching: sidelight_writer::Settings,
}

/// Reads a config. Settings that depend on each other are checked only once all are given.
struct Reader<'a> {
    config: &'a Config,
    complete: bool,
}

impl Settings {
    pub fn of(config: &Config) -> Result<Settings, Error> {
        Reader {
            config,
            complete: true,
        }
        .settings()
    }

    /// Fails if the value is wrong whatever else is set.
    pub(super) fn check_one(given: &Given) -> Result<(), Error> {
        let config = Config {
            given: [(given.key, given.clone())].into(),
            sections: Vec::new(),
        };
        Settings::unchecked(&config).map(drop)
    }

    /// For settings that are not all given yet.
    pub(super) fn unchecked(config: &Config) -> Result<Settings, Error> {
        Reader {
            config,
            complete: false,
        }
        .settings()
    }
}

/// The folder in `variable`, or else `usual` in the home folder.
pub(super) fn xdg_folder(variable: &str, usual: &str) -> PathBuf {
    std::env::var_os(variable)
        .filter(|path| !path.is_empty())
        .map_or_else(|| home().join(usual), PathBuf::from)
}

fn data_home() -> PathBuf {
    xdg_folder("XDG_DATA_HOME", ".local/share")
}

/// Where `sidelight did` keeps its keys. That is outside any data folder, which may be deleted, and
/// never depends on the working folder.
pub fn default_keys_dir() -> Option<PathBuf> {
    Some(data_home().join("sidelight/keys")).filter(|path| path.is_absolute())
}

fn home() -> PathBuf {
    std::env::home_dir().unwrap_or_default()
}

/// Takes the user and the password out of a URL.
fn take_credentials(url: &mut Url) -> (Option<String>, Option<String>) {
    let user = Some(url.username())
        .filter(|user| !user.is_empty())
        .map(|user| decode(user).into_owned());
    let password = url.password().map(|password| decode(password).into_owned());
    _ = (url.set_username(""), url.set_password(None));
    (user, password)
}

impl Reader<'_> {
    fn get<T>(
        &self,
        key: &str,
        read: impl FnOnce(&Given) -> Result<T, Error>,
    ) -> Result<Option<T>, Error> {
        self.config.given.get(key).map(read).transpose()
    }

    fn has(&self, section: &str) -> bool {
        self.config.sections.contains(&section)
            || self
                .config
                .given
                .keys()
                .any(|key| key.split('.').next() == Some(section))
    }

    fn require(&self, holds: bool, message: &str) -> Result<(), Error> {
        if holds || !self.complete {
            Ok(())
        } else {
            Err(Error::config(message))
        }
    }

    /// The file that holds the secret `key`, which `is_given` must not be as well.
    fn secret_file(&self, key: &str, is_given: bool) -> Result<Option<PathBuf>, Error> {
        let file = self.get(&format!("{key}_file"), Given::path)?;
        self.require(
            !(is_given && file.is_some()),
            &format!("{key} and {key}_file are both given; keep one"),
        )?;
        Ok(file)
    }

    fn settings(&self) -> Result<Settings, Error> {
        let network = self.network()?;
        let time = |key, default| {
            Ok::<_, Error>(
                self.get(key, Given::duration)?
                    .unwrap_or(Duration::from_millis(default)),
            )
        };
        let bases = |key, route: &str| {
            let trimmed = |mut url: Url| {
                let path = url
                    .path()
                    .trim_end_matches('/')
                    .trim_end_matches(route)
                    .to_owned();
                url.set_path(&path);
                url
            };
            self.get(key, |given| {
                Ok(given
                    .urls(["http", "https"])?
                    .into_iter()
                    .map(trimmed)
                    .collect::<Vec<_>>())
            })
        };
        let gateways = bases("ipfs.gateways", "/ipfs")?.unwrap_or_default();
        let follow = self.follow(bases("follow.nodes", "/archive")?.unwrap_or_default())?;
        let source = self.bitcoin_source(&follow)?;
        let local_kubo = || {
            Url::parse("http://127.0.0.1:5001")
                .into_iter()
                .filter(|_| gateways.is_empty() && !follow.has_nodes())
                .collect()
        };
        let ipfs_api: Vec<Url> = bases("ipfs.api", "/api/v0")?.unwrap_or_else(local_kubo);
        let ipfs_headers = self
            .get("ipfs.headers", Given::source_headers)?
            .unwrap_or_default();
        for header in &ipfs_headers {
            let origin = header.origin.ascii_serialization();
            self.require(
                ipfs_api
                    .iter()
                    .chain(&gateways)
                    .chain(&follow.nodes)
                    .any(|url| url.origin() == header.origin),
                &format!("ipfs.headers names {origin}, which is not in ipfs.api, ipfs.gateways or follow.nodes"),
            )?;
        }
        let (pin, writer) = (
            self.get("ipfs.pin", Given::flag)?.unwrap_or(false),
            self.writer()?,
        );
        self.require(
            source == BitcoinSource::Core || writer.is_none(),
            r#"[writer] needs Bitcoin Core, for its coins and to send its transactions; set bitcoin.source = "core", or leave [writer] out"#,
        )?;
        self.require(
            !ipfs_api.is_empty() || !(pin || writer.is_some()),
            "ipfs.pin and [writer] need an IPFS daemon in ipfs.api",
        )?;
        let (retry_after, levels) = (
            time("ipfs.retry_after", 10_000)?,
            "error, warn, info or debug",
        );
        let level = self.get("log", |given| {
            given.read(levels, |text| text.parse::<tracing::Level>().ok())
        })?;
        let proxy = self.get("proxy", Given::proxy)?.flatten();
        let peers = self.peers(source, network.preset, proxy.clone())?;
        Ok(Settings {
            data_dir: self
                .get("data_dir", Given::path)?
                .unwrap_or_else(|| data_home().join(format!("sidelight/{}", network.preset))),
            listen: self
                .get("listen", Given::address)?
                .unwrap_or(([127, 0, 0, 1], 3000).into()),
            metrics_listen: self.get("metrics_listen", Given::address)?,
            log: level.unwrap_or(tracing::Level::INFO),
            log_format: self
                .get("log_format", |given| {
                    given.read("text or json", LogFormat::parse)
                })?
                .unwrap_or_default(),
            network_is_given: self.has("network"),
            network_keys: self
                .config
                .given
                .keys()
                .filter_map(|key| key.strip_prefix("network."))
                .collect(),
            max_staleness: self.get("max_staleness", Given::time_limit)?.flatten(),
            bitcoin: self.bitcoin(network.preset)?,
            peers,
            has_bitcoin_source: source != BitcoinSource::None,
            follow,
            network,
            poll_interval: time("bitcoin.poll_interval", 250)?,
            ipfs_api,
            gateways,
            ipfs_headers,
            proxy,
            ipfs_timeout: time("ipfs.timeout", 20_000)?,
            retry_after,
            max_retry_after: time("ipfs.max_retry_after", 2 * 86_400_000)?,
            pin,
            nats: self.nats()?,
            writer,
        })
    }

    fn network(&self) -> Result<Network, Error> {
        let presets = [
            Preset::Mainnet,
            Preset::Testnet3,
            Preset::Testnet4,
            Preset::Regtest,
        ];
        let named = |text: &str| {
            presets
                .into_iter()
                .find(|preset| preset.to_string().eq_ignore_ascii_case(text))
        };
        let preset = self.get("network.preset", |given| {
            given.read("mainnet, testnet3, testnet4 or regtest", named)
        })?;
        let base = preset.unwrap_or_default().network();
        let method = |text: &str| is_method(text).then(|| text.to_owned());
        let prefix = |text: &str| {
            ((1..=24).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic()))
                .then(|| text.to_owned())
        };
        let blocks = |key| self.get(key, |given| given.number(1..=100_000_000));
        Ok(Network {
            preset: base.preset,
            method: self
                .get("network.method", |given| {
                    given.read(
                        r#"lower-case words joined by colons, such as "ion:test""#,
                        method,
                    )
                })?
                .unwrap_or(base.method),
            prefix: self
                .get("network.prefix", |given| {
                    given.read(
                        r#"1 to 24 visible ASCII characters, such as "ion:""#,
                        prefix,
                    )
                })?
                .unwrap_or(base.prefix),
            genesis_height: self
                .get("network.genesis_height", |given| {
                    given.number(0..=100_000_000)
                })?
                .map_or(base.genesis_height, Height),
            initial_fee: self
                .get("network.initial_fee", |given| {
                    given.number(0..=MAX_SATOSHIS)
                })?
                .unwrap_or(base.initial_fee),
            fee_window: blocks("network.fee_window")?.unwrap_or(base.fee_window),
            fee_max_change: self
                .get("network.fee_max_change", |given| given.number(0.0..=1.0))?
                .unwrap_or(base.fee_max_change),
            lock_duration: blocks("network.lock_duration")?.unwrap_or(base.lock_duration),
        })
    }

    fn bitcoin(&self, preset: Preset) -> Result<sidelight_ledger::CoreSettings, Error> {
        let (port, folder) = match preset {
            Preset::Mainnet => (8332, ""),
            Preset::Testnet3 => (18332, "testnet3"),
            Preset::Testnet4 => (48332, "testnet4"),
            Preset::Regtest => (18443, "regtest"),
        };
        let usual = || Url::parse(&format!("http://127.0.0.1:{port}")).map_err(Error::config);
        let mut url = self
            .get("bitcoin.url", Given::rpc_url)?
            .map_or_else(usual, Ok)?;
        let (user, password) = take_credentials(&mut url);
        let (user, password) = (
            self.get("bitcoin.user", Given::secret)?.or(user),
            self.get("bitcoin.password", Given::secret)?.or(password),
        );
        let cookie = self.get("bitcoin.cookie_file", Given::path)?;
        let password_file = self.secret_file("bitcoin.password", password.is_some())?;
        self.require(
            user.is_some() == (password.is_some() || password_file.is_some()),
            "bitcoin.user and bitcoin.password go together; set both, or neither to use the cookie file",
        )?;
        let auth = match (user, password, password_file) {
            (Some(user), Some(password), _) => Auth::Password { user, password },
            (Some(user), _, Some(path)) => Auth::PasswordFile { user, path },
            _ => Auth::Cookie(
                cookie.unwrap_or_else(|| home().join(".bitcoin").join(folder).join(".cookie")),
            ),
        };
        Ok(sidelight_ledger::CoreSettings {
            url,
            auth,
            blocks_dir: self.get("bitcoin.blocks_dir", Given::path)?,
        })
    }

    fn follow(&self, nodes: Vec<Url>) -> Result<FollowSettings, Error> {
        let follow = FollowSettings {
            nodes,
            audit: self.get("follow.audit", Given::flag)?.unwrap_or(false),
            consortium: self.get("follow.consortium", |given| {
                given.read("a domain, such as consortium.example", Domain::parse)
            })?,
            genesis_file: self.get("follow.genesis_file", Given::path)?,
        };
        self.require(
            follow.genesis_file.is_none() || follow.consortium.is_some(),
            "follow.genesis_file needs follow.consortium",
        )?;
        Ok(follow)
    }

    /// Followed nodes stand in for Bitcoin Core, unless a setting speaks of that.
    fn bitcoin_source(&self, follow: &FollowSettings) -> Result<BitcoinSource, Error> {
        let named = |text: &str| match &*text.to_ascii_lowercase() {
            "core" => Some(BitcoinSource::Core),
            "peers" => Some(BitcoinSource::Peers),
            "none" => Some(BitcoinSource::None),
            _ => None,
        };
        let keys = [
            "url",
            "user",
            "password",
            "password_file",
            "cookie_file",
            "blocks_dir",
        ];
        let speaks_of_core = keys
            .iter()
            .any(|key| self.config.given.contains_key(&*format!("bitcoin.{key}")));
        let implied = if follow.has_nodes() && !speaks_of_core {
            BitcoinSource::None
        } else {
            BitcoinSource::Core
        };
        let source = self
            .get("bitcoin.source", |given| {
                given.read("core, peers or none", named)
            })?
            .unwrap_or(implied);
        self.require(
            source != BitcoinSource::None || follow.has_nodes(),
            r#"bitcoin.source = "none" needs follow.nodes, follow.consortium or --from"#,
        )?;
        self.require(
            source != BitcoinSource::None || !follow.audit,
            r#"follow.audit needs a source of blocks of your own; set bitcoin.source to "core" or "peers""#,
        )?;
        Ok(source)
    }

    fn peers(
        &self,
        source: BitcoinSource,
        preset: Preset,
        proxy: Option<Url>,
    ) -> Result<Option<PeersSettings>, Error> {
        let peers = self.get("bitcoin.peers", |given| {
            let rule = r#"hosts and ports, such as "127.0.0.1:8333""#;
            given.list(rule, |text| HostPort::parse(text, default_port(preset)))
        })?;
        let electrum = self.get("bitcoin.electrum", |given| {
            let rule = r#"servers with ssl:// or tcp://, such as "ssl://electrum.example:50002""#;
            given.list(rule, ElectrumServer::parse)
        })?;
        if source != BitcoinSource::Peers {
            return Ok(None);
        }
        let peers = peers.unwrap_or_default();
        self.require(
            preset != Preset::Regtest || !peers.is_empty(),
            r#"regtest has no seeds, so bitcoin.source = "peers" needs bitcoin.peers"#,
        )?;
        self.require(
            proxy.as_ref().is_none_or(|proxy| proxy.scheme() != "https"),
            "Bitcoin peers cannot be reached through an https:// proxy; set proxy to socks5:// or http://",
        )?;
        let usual_servers = || {
            let urls = default_electrum_servers(preset).iter();
            urls.filter_map(|url| ElectrumServer::parse(url)).collect()
        };
        Ok(Some(PeersSettings {
            peers,
            seeds: Seeds::of(preset),
            electrum: electrum.unwrap_or_else(usual_servers),
            proxy,
        }))
    }

    fn nats(&self) -> Result<Option<nats::Settings>, Error> {
        if !self.has("nats") {
            return Ok(None);
        }
        let mut servers = self
            .get("nats.url", |given| given.urls(["nats", "tls"]))?
            .unwrap_or_default();
        self.require(!servers.is_empty(), "[nats] needs nats.url")?;
        let (user, password) = servers
            .iter_mut()
            .map(take_credentials)
            .max()
            .unwrap_or_default();
        let (certificate, key) = (
            self.get("nats.tls_cert_file", Given::path)?,
            self.get("nats.tls_key_file", Given::path)?,
        );
        self.require(
            certificate.is_some() == key.is_some(),
            "nats.tls_cert_file and nats.tls_key_file go together",
        )?;
        let (user, password) = (
            self.get("nats.user", Given::secret)?.or(user),
            self.get("nats.password", Given::secret)?.or(password),
        );
        let password_file = self.secret_file("nats.password", password.is_some())?;
        let has_password = password.is_some() || password_file.is_some();
        self.require(
            password_file.is_none() || user.is_some(),
            "nats.password_file needs nats.user",
        )?;
        // NATS takes a user with no password in a URL for a token.
        let token = self
            .get("nats.token", Given::secret)?
            .or(user.clone().filter(|_| !has_password));
        Ok(Some(nats::Settings {
            servers: servers.iter().map(Url::to_string).collect(),
            replicas: self
                .get("nats.replicas", |given| given.number(1..=5))?
                .unwrap_or(1),
            shards: self
                .get("nats.shards", |given| given.number(1..=1024))?
                .unwrap_or(4),
            token_file: self.secret_file("nats.token", token.is_some())?,
            token,
            password_file,
            user,
            password,
            credentials_file: self.get("nats.credentials_file", Given::path)?,
            tls_ca_file: self.get("nats.tls_ca_file", Given::path)?,
            tls_identity: certificate.zip(key),
        }))
    }

    fn writer(&self) -> Result<Option<WriterSettings>, Error> {
        if !self.has("writer") {
            return Ok(None);
        }
        let key_file = self.get("writer.key_file", Given::path)?;
        self.require(
            key_file.is_some(),
            "[writer] needs writer.key_file; `sidelight writer keygen` then makes the key",
        )?;
        let satoshis = |key| self.get(key, |given| given.number(0..=MAX_SATOSHIS));
        let lock_id = |text: &str| LockId::parse(typed::pasted(text));
        Ok(Some(WriterSettings {
            key_file: key_file.unwrap_or_default(),
            token_file: self.get("writer.token_file", Given::path)?,
            allow_anonymous: self
                .get("writer.allow_anonymous", Given::flag)?
                .unwrap_or(false),
            allowed_origins: self
                .get("writer.allowed_origins", Given::origins)?
                .unwrap_or_default(),
            batching: sidelight_writer::Settings {
                batch_size: self
                    .get("writer.batch_size", |given| {
                        given.number(1..=MAX_BATCH_OPERATIONS)
                    })?
                    .unwrap_or(MAX_BATCH_OPERATIONS),
                batch_timeout: self
                    .get("writer.batch_timeout", Given::duration)?
                    .unwrap_or(Duration::from_secs(600)),
                fees: Fees {
                    rate: self.get("writer.fee_rate", |given| given.number(0.1..=100_000.0))?,
                    max_fee: satoshis("writer.max_fee")?.unwrap_or(100_000),
                },
                daily_budget: satoshis("writer.daily_budget")?.unwrap_or(1_000_000),
                lock_id: self.get("writer.lock_id", |given| {
                    given.read("the id that `sidelight writer lock` printed", lock_id)
                })?,
            },
        }))
    }
}
