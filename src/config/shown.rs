//! The settings in force as a person may see them, with no secret.

use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Value, json};
use sidelight_ledger::Auth;
use url::Url;

use super::{Config, KEYS, Settings};

const HIDDEN: &str = "(hidden)";

pub struct Shown {
    pub key: &'static str,
    /// Null if it is not set.
    pub value: Value,
    /// A file and line, a variable, a flag, or `default`.
    pub origin: String,
}

/// Every setting, but those of a section that is off.
pub fn shown_settings(config: &Config, settings: &Settings) -> Vec<Shown> {
    let shown = |key: &'static str| {
        let value = match key.split_once('.').unwrap_or(("", key)) {
            ("network", name) => network(settings, name),
            ("bitcoin", name) => bitcoin(settings, name),
            ("nats", name) => nats(settings.nats.as_ref()?, name),
            ("writer", name) => writer(settings.writer.as_ref()?, name),
            _ => general(settings, key),
        };
        let origin = config
            .given
            .get(key)
            .map_or("default", |given| &given.origin);
        // Credentials may be part of their section's URL.
        let url = key
            .split_once('.')
            .and_then(|(section, _)| config.given.get(&*format!("{section}.url")));
        let is_credential = [".user", ".password", ".token"]
            .iter()
            .any(|name| key.ends_with(name));
        let origin = match url {
            Some(url) if origin == "default" && is_credential && !value.is_null() => &url.origin,
            _ => origin,
        };
        Some(Shown {
            key,
            value,
            origin: origin.to_owned(),
        })
    };
    KEYS.into_iter().filter_map(shown).collect()
}

fn time(duration: Duration) -> Value {
    json!(humantime::format_duration(duration).to_string())
}

fn path(path: Option<&PathBuf>) -> Value {
    json!(path.map(|path| path.display().to_string()))
}

fn secret<T>(secret: Option<T>) -> Value {
    json!(secret.map(|_| HIDDEN))
}

/// Providers put a token in the path or the query.
fn url(url: &Url) -> Value {
    let has_credentials = !url.username().is_empty() || url.password().is_some();
    let credentials = if has_credentials {
        format!("{HIDDEN}@")
    } else {
        String::new()
    };
    let port = url
        .port()
        .map(|port| format!(":{port}"))
        .unwrap_or_default();
    let path = if url.path().len() > 1 || url.query().is_some() {
        format!("/{HIDDEN}")
    } else {
        String::new()
    };
    json!(format!(
        "{}://{credentials}{}{port}{path}",
        url.scheme(),
        url.host_str().unwrap_or_default()
    ))
}

fn urls(list: &[Url]) -> Value {
    list.iter().map(url).collect()
}

fn general(settings: &Settings, key: &str) -> Value {
    let follow = &settings.follow;
    match key {
        "data_dir" => path(Some(&settings.data_dir)),
        "listen" => json!(settings.listen),
        "metrics_listen" => json!(settings.metrics_listen),
        "max_staleness" => settings.max_staleness.map_or(json!("off"), time),
        "proxy" => settings.proxy.as_ref().map(url).into(),
        "log" => json!(settings.log.as_str().to_lowercase()),
        "log_format" => json!(settings.log_format.name()),
        "follow.nodes" => urls(&follow.nodes),
        "follow.audit" => json!(follow.audit),
        "follow.consortium" => json!(follow.consortium.as_ref().map(ToString::to_string)),
        "follow.genesis_file" => path(follow.genesis_file.as_ref()),
        "ipfs.api" => urls(&settings.ipfs_api),
        "ipfs.gateways" => urls(&settings.gateways),
        "ipfs.headers" => (settings.ipfs_headers.iter())
            .map(|header| {
                format!(
                    "{} {}: {HIDDEN}",
                    header.origin.ascii_serialization(),
                    header.name
                )
            })
            .collect(),
        "ipfs.timeout" => time(settings.ipfs_timeout),
        "ipfs.retry_after" => time(settings.retry_after),
        "ipfs.max_retry_after" => time(settings.max_retry_after),
        "ipfs.pin" => json!(settings.pin),
        _ => Value::Null,
    }
}

fn network(settings: &Settings, name: &str) -> Value {
    let all = settings.network.settings();
    match all.into_iter().find(|(own, _)| *own == name) {
        Some(("preset" | "method" | "prefix", text)) => json!(text),
        Some((_, number)) => number.parse().unwrap_or_default(),
        None => Value::Null,
    }
}

fn bitcoin(settings: &Settings, name: &str) -> Value {
    let (core, peers) = (&settings.bitcoin, settings.peers.as_ref());
    match (name, &core.auth) {
        ("source", _) if peers.is_some() => json!("peers"),
        ("source", _) => json!(if settings.has_bitcoin_source {
            "core"
        } else {
            "none"
        }),
        ("peers", _) => json!(peers.map(|own| {
            own.peers
                .iter()
                .map(ToString::to_string)
                .collect::<Vec<_>>()
        })),
        ("electrum", _) => json!(peers.map(|own| {
            own.electrum
                .iter()
                .map(ToString::to_string)
                .collect::<Vec<_>>()
        })),
        ("poll_interval", _) => time(settings.poll_interval),
        _ if peers.is_some() || !settings.has_bitcoin_source => Value::Null,
        ("url", _) => url(&core.url),
        ("user", Auth::Password { user, .. } | Auth::PasswordFile { user, .. }) => json!(user),
        ("password", Auth::Password { .. }) => json!(HIDDEN),
        ("password_file", Auth::PasswordFile { path: file, .. })
        | ("cookie_file", Auth::Cookie(file)) => path(Some(file)),
        ("blocks_dir", _) => path(core.blocks_dir.as_ref()),
        _ => Value::Null,
    }
}

fn nats(nats: &sidelight_feed::nats::Settings, name: &str) -> Value {
    let identity = nats.tls_identity.as_ref();
    let has_password = nats.password.is_some() || nats.password_file.is_some();
    match name {
        "url" => json!(nats.servers),
        "replicas" => json!(nats.replicas),
        "shards" => json!(nats.shards),
        // One with no password is a token.
        "user" => json!(nats.user.as_ref().filter(|_| has_password)),
        "password" => secret(nats.password.as_ref()),
        "password_file" => path(nats.password_file.as_ref()),
        "token" => secret(nats.token.as_ref()),
        "token_file" => path(nats.token_file.as_ref()),
        "credentials_file" => path(nats.credentials_file.as_ref()),
        "tls_ca_file" => path(nats.tls_ca_file.as_ref()),
        "tls_cert_file" => path(identity.map(|(certificate, _)| certificate)),
        "tls_key_file" => path(identity.map(|(_, key)| key)),
        _ => Value::Null,
    }
}

fn writer(writer: &super::WriterSettings, name: &str) -> Value {
    let batching = &writer.batching;
    match name {
        "key_file" => path(Some(&writer.key_file)),
        "batch_size" => json!(batching.batch_size),
        "batch_timeout" => time(batching.batch_timeout),
        "fee_rate" => json!(batching.fees.rate),
        "max_fee" => json!(batching.fees.max_fee),
        "daily_budget" => json!(batching.daily_budget),
        "lock_id" => json!(batching.lock_id.as_ref().map(|id| id.encode())),
        "token_file" => path(writer.token_file.as_ref()),
        "allow_anonymous" => json!(writer.allow_anonymous),
        "allowed_origins" => json!(writer.allowed_origins),
        _ => Value::Null,
    }
}
