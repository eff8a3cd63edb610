//! `config import-ion`.

use std::collections::BTreeMap;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use serde_json::{Map, Value, json};
use sidelight::Config;
use sidelight::internal::{KEYS, Settings, Shown};
use sidelight_protocol::typed;

use super::ion_network::Clues;
use crate::log;
use crate::terminal::plain;

/// ION's settings that carry over as they are.
const SAME: [(&str, &str); 12] = [
    ("didMethodName", "network.method"),
    ("sidetreeTransactionPrefix", "network.prefix"),
    ("genesisBlockNumber", "network.genesis_height"),
    ("startingBlockchainTime", "network.genesis_height"),
    ("initialNormalizedFeeInSatoshis", "network.initial_fee"),
    ("feeLookBackWindowInBlocks", "network.fee_window"),
    (
        "feeMaxFluctuationMultiplierPerBlock",
        "network.fee_max_change",
    ),
    ("valueTimeLockDurationInBlocks", "network.lock_duration"),
    ("bitcoinPeerUri", "bitcoin.url"),
    ("bitcoinRpcUsername", "bitcoin.user"),
    ("bitcoinRpcPassword", "bitcoin.password"),
    ("ipfsHttpApiEndpointUri", "ipfs.api"),
];

fn why_dropped(name: &str) -> &'static str {
    match name {
        "mongoDbConnectionString" | "databaseName" => {
            "there is no MongoDB; the index is in data_dir"
        }
        "blockchainServiceUri" | "port" => "there is no separate Bitcoin service",
        "bitcoinWalletOrImportString" => {
            "a key is never copied into a config; to write, put it in a file and set writer.key_file"
        }
        "observingIntervalInSeconds" | "transactionPollPeriodInSeconds" => {
            "polling is cheap here, so new blocks are seen within a second"
        }
        "batchingIntervalInSeconds" => {
            "the writer is off until you turn it on; then this is writer.batch_timeout"
        }
        "bitcoinFeeSpendingCutoff" | "bitcoinFeeSpendingCutoffPeriodInBlocks" => {
            "the writer's limits are writer.max_fee and writer.daily_budget, in satoshis"
        }
        "defaultTransactionFeeInSatoshisPerKB" => "the writer's is writer.fee_rate, in sat/vB",
        "sidetreeTransactionFeeMarkupPercentage" => "the writer works out its own margin",
        "maxConcurrentDownloads" | "requestTimeoutInMilliseconds" | "requestMaxRetries" => {
            "requests are paced and retried for ever without a setting"
        }
        "logRequestError" => "errors are always logged",
        _ if name.starts_with("valueTimeLock") => {
            "locks are made with `sidelight writer lock`, and named in writer.lock_id"
        }
        _ => "sidelight has no such setting",
    }
}

#[derive(Default)]
struct Import {
    settings: BTreeMap<&'static str, Value>,
    dropped: Vec<String>,
    clues: Clues,
}

impl Import {
    fn file(&mut self, path: &Path) -> Result<()> {
        let members = match serde_json::from_str(&typed::saved(&std::fs::read(path)?)?)
            .context("it is not JSON")?
        {
            Value::Object(members) => members,
            Value::Array(versions) => versioning(versions)?,
            _ => bail!("it is neither a config nor a versioning file of ION"),
        };
        let is_core =
            members.contains_key("didMethodName") || members.contains_key("blockchainServiceUri");
        if !is_core && !SAME.iter().any(|(name, _)| members.contains_key(*name)) {
            bail!("it has none of ION's settings");
        }
        for (name, value) in members {
            let unfilled = value.as_str().is_some_and(|text| {
                text.trim().is_empty()
                    || ["[]", "<>"]
                        .iter()
                        .any(|marks| text.starts_with(&marks[..1]) && text.ends_with(&marks[1..]))
            });
            let carried = match (&*name, SAME.iter().find(|(theirs, _)| *theirs == name)) {
                _ if unfilled || value.is_null() => Err("it was not filled in"),
                (_, Some((_, "ipfs.api"))) => Ok(("ipfs.api", json!([text(&value)]))),
                (_, Some((_, key))) => Ok((*key, tidy(key, value))),
                ("port", _) if is_core => {
                    Ok(("listen", json!(format!("127.0.0.1:{}", text(&value)))))
                }
                ("bitcoinDataDirectory", _) => Ok((
                    "bitcoin.blocks_dir",
                    json!(Path::new(&text(&value)).join("blocks")),
                )),
                _ => Err(why_dropped(&name)),
            };
            match carried {
                Ok((key, value)) => {
                    self.carry(key, value.clone())
                        .with_context(|| name.clone())?;
                    self.clues
                        .add(&format!("{name} in {}", path.display()), key, &text(&value))?;
                }
                Err(why) => self
                    .dropped
                    .push(format!("{name} in {}: {why}", path.display())),
            }
        }
        Ok(())
    }

    fn carry(&mut self, key: &'static str, value: Value) -> Result<()> {
        Config::default().set(key, text(value.get(0).unwrap_or(&value)))?;
        match self.settings.insert(key, value.clone()) {
            Some(other) if other != value => {
                bail!(
                    "it differs from what another file gives for {key}; are they all of one network?"
                )
            }
            _ => Ok(()),
        }
    }

    /// Keeps what ION has no word for from the settings in force, which the new file may replace.
    fn add_own(&mut self, in_force: &[Shown]) -> Result<()> {
        let (preset, warning) = self.clues.preset();
        warning.iter().for_each(|warning| log::warning(warning));
        self.settings.insert("network.preset", json!(preset));
        let given = |key| {
            in_force
                .iter()
                .find(|shown| shown.key == key && shown.origin != "default")
        };
        let data_dir = match given("data_dir") {
            Some(shown) => text(&shown.value).into(),
            None => Settings::of(Config::default().set("network.preset", preset)?)?.data_dir,
        };
        self.settings.insert(
            "data_dir",
            json!(std::path::absolute(data_dir)?.display().to_string()),
        );
        self.settings
            .extend(given("max_staleness").map(|shown| (shown.key, shown.value.clone())));
        Ok(())
    }

    fn toml(mut self) -> String {
        if self.settings.contains_key("ipfs.api") {
            // ION pins what it reads, and the network relies on that.
            self.settings.insert("ipfs.pin", json!(true));
        }
        let (mut toml, mut open) = (String::new(), "");
        for (key, value) in KEYS
            .iter()
            .filter_map(|key| Some((key, self.settings.get(key)?)))
        {
            let (section, name) = key.split_once('.').unwrap_or(("", key));
            if std::mem::replace(&mut open, section) != section {
                toml += &format!("\n[{section}]\n");
            }
            // JSON's strings, numbers and lists are TOML's too.
            toml += &format!("{name} = {}\n", plain(&value.to_string()));
        }
        toml.trim_start().to_owned()
    }
}

/// ION takes a number in quotes for a number, and its variables give nothing else.
fn tidy(key: &str, value: Value) -> Value {
    match key {
        "bitcoin.user" | "bitcoin.password" => value,
        "bitcoin.url" | "network.method" | "network.prefix" => json!(text(&value)),
        _ => text(&value)
            .parse()
            .ok()
            .filter(Value::is_number)
            .unwrap_or(value),
    }
}

fn text(value: &Value) -> String {
    value
        .as_str()
        .map_or_else(|| value.to_string(), |text| text.trim().to_owned())
}

/// The settings in a versioning file. Only a network that has been Sidetree 1.0 from its first
/// block can carry over.
fn versioning(versions: Vec<Value>) -> Result<Map<String, Value>> {
    let Ok([Value::Object(mut only)]) = <[Value; 1]>::try_from(versions) else {
        bail!(
            "it must list exactly one protocol version, since sidelight runs Sidetree 1.0 with one set of parameters"
        );
    };
    if !only
        .remove("version")
        .is_some_and(|version| ["1.0", "latest"].contains(&&*text(&version)))
    {
        bail!("its protocol version is not 1.0, the only one that sidelight runs");
    }
    if let Some(Value::Object(parameters)) = only.remove("protocolParameters") {
        only.extend(parameters);
    }
    Ok(only)
}

pub fn run(files: &[PathBuf], out: Option<PathBuf>, in_force: &[Shown]) -> Result<()> {
    let mut import = Import::default();
    for path in files {
        import
            .file(path)
            .with_context(|| path.display().to_string())?;
    }
    for (key, other) in [
        ("bitcoin.user", "bitcoin.password"),
        ("bitcoin.password", "bitcoin.user"),
    ] {
        if !import.settings.contains_key(other) && import.settings.remove(key).is_some() {
            import.dropped.push(format!(
                "{key}: it is no use without {other}, so the node's cookie file is used"
            ));
        }
    }
    import
        .dropped
        .iter()
        .for_each(|dropped| eprintln!("dropped {}", plain(dropped)));
    if import.settings.contains_key("listen") {
        eprintln!(
            "note: ION listens on every interface, and this config on loopback; change `listen` to serve other machines"
        );
    }
    import.add_own(in_force)?;
    let toml = import.toml();
    match out {
        None => Ok(std::io::stdout().write_all(toml.as_bytes())?),
        Some(path) => {
            let file = std::fs::File::options()
                .write(true)
                .create_new(true)
                .mode(0o600)
                .open(&path);
            file.and_then(|mut file| file.write_all(toml.as_bytes()))
                .with_context(|| path.display().to_string())
        }
    }
}
