//! Settings from a file, the environment and the command line, each overriding the one before.

mod environment;
mod search;
mod settings;
mod shown;
mod value;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

pub use search::{Found, SYSTEM_CONFIG, Sources, find_config};
pub use settings::{LogFormat, Settings, WriterSettings, default_keys_dir};
pub use shown::{Shown, shown_settings};
use sidelight_protocol::typed;
use toml::de::{DeTable, DeValue};
use value::{Given, Value};

use crate::Error;

/// Every setting. `docs/configuration.md` describes them.
pub const KEYS: [&str; 58] = [
    "data_dir",
    "listen",
    "metrics_listen",
    "max_staleness",
    "proxy",
    "network.preset",
    "network.method",
    "network.prefix",
    "network.genesis_height",
    "network.initial_fee",
    "network.fee_window",
    "network.fee_max_change",
    "network.lock_duration",
    "bitcoin.source",
    "bitcoin.peers",
    "bitcoin.electrum",
    "bitcoin.url",
    "bitcoin.user",
    "bitcoin.password",
    "bitcoin.password_file",
    "bitcoin.cookie_file",
    "bitcoin.blocks_dir",
    "bitcoin.poll_interval",
    "follow.nodes",
    "follow.audit",
    "follow.consortium",
    "follow.genesis_file",
    "ipfs.api",
    "ipfs.gateways",
    "ipfs.headers",
    "ipfs.timeout",
    "ipfs.retry_after",
    "ipfs.max_retry_after",
    "ipfs.pin",
    "nats.url",
    "nats.replicas",
    "nats.shards",
    "nats.user",
    "nats.password",
    "nats.password_file",
    "nats.token",
    "nats.token_file",
    "nats.credentials_file",
    "nats.tls_ca_file",
    "nats.tls_cert_file",
    "nats.tls_key_file",
    "writer.key_file",
    "writer.batch_size",
    "writer.batch_timeout",
    "writer.fee_rate",
    "writer.max_fee",
    "writer.daily_budget",
    "writer.lock_id",
    "writer.token_file",
    "writer.allow_anonymous",
    "writer.allowed_origins",
    "log",
    "log_format",
];

const SECTIONS: [&str; 6] = ["network", "bitcoin", "follow", "ipfs", "nats", "writer"];

/// A node's settings. With none, it looks for mainnet Bitcoin Core and Kubo at their usual local
/// addresses.
///
/// ```
/// let mut config = sidelight::Config::default();
/// config.set("network.preset", "testnet4")?.set("ipfs.gateways", "https://gateway.example")?;
/// assert!(config.set("bitcoin.poll_interval", "soon").is_err());
/// # Ok::<(), sidelight::Error>(())
/// ```
#[derive(Clone, Default)]
pub struct Config {
    given: BTreeMap<&'static str, Given>,
    /// Sections that a file names, even with nothing in them.
    sections: Vec<&'static str>,
}

/// Shows which settings are given, and not their values, since some are secret.
impl std::fmt::Debug for Config {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Config").field(&self.given.keys()).finish()
    }
}

impl Config {
    /// Reads a TOML file. Relative paths in it are relative to the file.
    pub fn load(path: impl AsRef<Path>) -> Result<Config, Error> {
        let path = &value::expand(path.as_ref());
        let failed =
            |cause: &dyn std::fmt::Display| Error::config(format!("{}: {cause}", path.display()));
        let text = typed::saved(&std::fs::read(path).map_err(|error| failed(&error))?)
            .map_err(|error| failed(&error))?;
        let line = |offset: usize| {
            text.bytes()
                .take(offset)
                .filter(|byte| *byte == b'\n')
                .count()
        };
        let place = |offset| format!("{}, line {}", path.display(), line(offset) + 1);
        let table = DeTable::parse(&text).map_err(|error| {
            // The parser's own report quotes the line, which may hold a password.
            let offset = error.span().map_or(0, |span| span.start);
            let name = text
                .lines()
                .nth(line(offset))
                .and_then(|line| line.split_once('='))
                .map(|(name, _)| name.trim());
            let name = name
                .filter(|name| KEYS.iter().any(|key| key.ends_with(name)))
                .map(|name| format!("{name}: "));
            Error::config(format!(
                "{}: {}{}",
                place(offset),
                name.unwrap_or_default(),
                error.message()
            ))
        })?;

        let (mut config, base) = (Config::default(), path.parent().unwrap_or(Path::new("")));
        for (name, value) in table.get_ref() {
            let mut entries = vec![(
                name.get_ref().to_string(),
                name.span().start,
                value.get_ref(),
            )];
            if let (Some(section), DeValue::Table(table)) = (
                SECTIONS.iter().find(|section| *section == name.get_ref()),
                value.get_ref(),
            ) {
                config.sections.push(section);
                entries = table
                    .iter()
                    .map(|(key, value)| {
                        (
                            format!("{section}.{}", key.get_ref()),
                            key.span().start,
                            value.get_ref(),
                        )
                    })
                    .collect();
            }
            for (key, offset, value) in entries {
                config.give(&key, Value::of(value), place(offset), base.to_owned())?;
            }
        }
        Ok(config)
    }

    /// Overrides settings from `SIDELIGHT_*` variables: `SIDELIGHT_BITCOIN_URL` sets `bitcoin.url`.
    pub fn read_environment(&mut self) -> Result<&mut Config, Error> {
        for (name, key, value) in environment::settings()? {
            self.give(&key, Value::Text(value), name, PathBuf::new())?;
        }
        Ok(self)
    }

    /// Sets one setting by its dotted name, such as `bitcoin.url`. A list is separated by commas.
    pub fn set(&mut self, key: &str, value: impl ToString) -> Result<&mut Config, Error> {
        self.give(
            key,
            Value::Text(value.to_string()),
            String::new(),
            PathBuf::new(),
        )?;
        Ok(self)
    }

    fn give(
        &mut self,
        key: &str,
        value: Value,
        origin: String,
        base: PathBuf,
    ) -> Result<(), Error> {
        let Some(known) = KEYS.into_iter().find(|known| *known == key) else {
            let hint = nearest_key(key)
                .map(|known| format!("; did you mean {known}?"))
                .unwrap_or_default();
            // What follows a space may be a secret whose `=` was taken for the setting's own.
            let shown = match key.split_once(char::is_whitespace) {
                Some((start, _)) => format!("{start} …"),
                None => key.to_owned(),
            };
            return Err(value::error(
                &origin,
                format!("{} is no setting{hint}", shown.escape_debug()),
            ));
        };
        let given = Given {
            key: known,
            value,
            origin,
            base,
        };
        Settings::check_one(&given)?;
        self.given.insert(known, given);
        Ok(())
    }
}

/// The setting or section that a mistyped name may stand for.
fn nearest_key(key: &str) -> Option<&'static str> {
    let name = key.rsplit('.').next().unwrap_or(key);
    let likeness = |known: &&str| {
        strsim::jaro_winkler(known, key)
            .max(f64::from(known.rsplit('.').next() == Some(name)) * 0.95)
    };
    KEYS.into_iter()
        .chain(SECTIONS)
        .filter(|known| *known != key && likeness(known) > 0.85)
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}
