//! The parameters that two nodes must share to agree.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize};

use crate::Height;

/// A Bitcoin chain, with the parameters that ION uses on it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Preset {
    #[default]
    Mainnet,
    Testnet3,
    Testnet4,
    Regtest,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Network {
    pub preset: Preset,
    /// What stands between `did:` and the suffix.
    #[serde(deserialize_with = "checked_method")]
    pub method: String,
    /// What an anchor string begins with on the ledger.
    pub prefix: String,
    pub genesis_height: Height,
    pub initial_fee: u64,
    pub fee_window: u32,
    pub fee_max_change: f64,
    pub lock_duration: u32,
}

/// Whether this may stand between `did:` and a suffix: words of lower-case letters and digits,
/// joined by colons.
pub fn is_method(text: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit();
    text.split(':')
        .all(|word| !word.is_empty() && word.bytes().all(is_plain))
}

/// Proofs, archives and NATS name their own network, and its method ends up in every DID that is
/// written.
fn checked_method<'de, D: Deserializer<'de>>(source: D) -> Result<String, D::Error> {
    let method = Some(String::deserialize(source)?).filter(|method| is_method(method));
    method.ok_or_else(|| {
        serde::de::Error::custom("network.method must be lower-case words joined by colons")
    })
}

impl Preset {
    pub fn network(self) -> Network {
        let (method, genesis_height, initial_fee, fee_window, lock_duration) = match self {
            Preset::Mainnet => ("ion", 667_000, 1000, 100, 4500),
            Preset::Testnet3 => ("ion:test", 1_900_000, 400, 1000, 150),
            Preset::Testnet4 => ("ion:test", 2000, 400, 1000, 150),
            Preset::Regtest => ("ion", 100, 400, 1000, 150),
        };
        Network {
            preset: self,
            method: method.to_owned(),
            prefix: "ion:".to_owned(),
            genesis_height: Height(genesis_height),
            initial_fee,
            fee_window,
            fee_max_change: 0.00001,
            lock_duration,
        }
    }
}

impl Network {
    /// The short form of the DID with this suffix.
    pub fn did(&self, suffix: impl fmt::Display) -> String {
        format!("did:{}:{suffix}", self.method)
    }

    /// Each setting by its name in the config file.
    pub fn settings(&self) -> [(&'static str, String); 8] {
        [
            ("preset", self.preset.to_string()),
            ("method", self.method.clone()),
            ("prefix", self.prefix.clone()),
            ("genesis_height", self.genesis_height.to_string()),
            ("initial_fee", self.initial_fee.to_string()),
            ("fee_window", self.fee_window.to_string()),
            ("fee_max_change", self.fee_max_change.to_string()),
            ("lock_duration", self.lock_duration.to_string()),
        ]
    }

    /// Says how `self`, which made some stored data, differs from the `configured` network.
    pub fn difference_from(&self, configured: &Network) -> Option<String> {
        let differences: Vec<String> = (self.settings().into_iter().zip(configured.settings()))
            .filter(|(stored, wanted)| stored != wanted)
            .map(|((name, stored), (_, wanted))| {
                format!("network.{name} is {stored} there and {wanted} here")
            })
            .collect();
        (!differences.is_empty()).then(|| differences.join("; "))
    }
}

impl fmt::Display for Preset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Preset::Mainnet => "mainnet",
            Preset::Testnet3 => "testnet3",
            Preset::Testnet4 => "testnet4",
            Preset::Regtest => "regtest",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{join, table};

    #[test]
    fn presets_have_ions_parameters() {
        let settings = |preset: Preset| join(preset.network().settings().map(|(_, value)| value));
        table! { settings;
            "mainnet": Preset::Mainnet => "mainnet,ion,ion:,667000,1000,100,0.00001,4500";
            "testnet3": Preset::Testnet3 => "testnet3,ion:test,ion:,1900000,400,1000,0.00001,150";
            "testnet4": Preset::Testnet4 => "testnet4,ion:test,ion:,2000,400,1000,0.00001,150";
            "regtest": Preset::Regtest => "regtest,ion,ion:,100,400,1000,0.00001,150";
        }
    }
}
