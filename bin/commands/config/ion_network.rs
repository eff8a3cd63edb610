//! Tells which network ION's files are for. None names it, but several settings give it away.

use anyhow::{Result, bail};
use sidelight_protocol::Preset::{self, Mainnet, Regtest, Testnet3, Testnet4};

#[derive(Default)]
pub struct Clues {
    /// Each setting that tells, as it is shown, and the networks that it fits.
    seen: Vec<(String, Vec<Preset>)>,
    /// By Core's port. Anyone may change that, so it only decides among those that fit.
    likely: Option<Preset>,
    has_private_genesis: bool,
}

impl Clues {
    /// `place` is the setting's name in ION and its file. Fails if no network fits all so far.
    pub fn add(&mut self, place: &str, key: &str, value: &str) -> Result<()> {
        let by_genesis = |preset: &Preset| preset.network().genesis_height.to_string() == value;
        let fits = match (key, value) {
            ("network.method", "ion") => vec![Mainnet, Regtest],
            ("network.method", "ion:test") => vec![Testnet3, Testnet4, Regtest],
            ("network.genesis_height", _) => {
                let public: Vec<_> = [Mainnet, Testnet3, Testnet4]
                    .into_iter()
                    .filter(by_genesis)
                    .collect();
                self.has_private_genesis = public.is_empty();
                public
            }
            ("bitcoin.url", _) => {
                let ports = [
                    (":8332", Mainnet),
                    (":18332", Testnet3),
                    (":48332", Testnet4),
                    (":18443", Regtest),
                ];
                self.likely = ports
                    .into_iter()
                    .find(|(port, _)| value.contains(port))
                    .map(|(_, preset)| preset);
                Vec::new()
            }
            _ => Vec::new(),
        };
        if fits.is_empty() {
            return Ok(());
        }
        let shown = format!("{place} is {value}, as on {}", fits[0]);
        let is_apart =
            |(_, others): &&(String, Vec<Preset>)| !others.iter().any(|other| fits.contains(other));
        if let Some((other, _)) = self.seen.iter().find(is_apart) {
            bail!("{shown}, but {other}; are the files all of one network?");
        }
        self.seen.push((shown, fits));
        Ok(())
    }

    /// The network, and a warning if Core's port speaks for another.
    pub fn preset(&self) -> (Preset, Option<String>) {
        let fits = |preset: &Preset| self.seen.iter().all(|(_, fits)| fits.contains(preset));
        let private = self.has_private_genesis.then_some(Regtest);
        let mut choices = self
            .likely
            .into_iter()
            .chain(private)
            .chain([Mainnet, Testnet3, Testnet4]);
        let preset = choices.find(fits).unwrap_or(Regtest);
        let warning = self.likely.filter(|likely| *likely != preset).map(|likely| {
            format!("bitcoinPeerUri has the port of {likely}, and the rest is for {preset}; are the files all of one network?")
        });
        let guess = (self.has_private_genesis && self.likely.is_none())
            .then(|| format!("no public network begins at that block, so network.preset is {preset}; correct it if Bitcoin Core is on another chain"));
        (preset, warning.or(guess))
    }
}
