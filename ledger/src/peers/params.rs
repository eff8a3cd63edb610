//! What is built in for each chain: where to find peers and servers, and where its headers start.

use sidelight_protocol::{Height, LedgerHash, Preset};

use crate::checkpoints;
use crate::header::{Header, bitcoin_network};

/// The port that a peer listens on unless its address names another.
pub fn default_port(preset: Preset) -> u16 {
    match preset {
        Preset::Mainnet => 8333,
        Preset::Testnet3 => 18333,
        Preset::Testnet4 => 48333,
        Preset::Regtest => 18444,
    }
}

/// The DNS seeds that Bitcoin Core uses.
pub(super) fn dns_seeds(preset: Preset) -> &'static [&'static str] {
    match preset {
        Preset::Mainnet => &[
            "dnsseed.bluematt.me",
            "seed.bitcoin.jonasschnelli.ch",
            "seed.btc.petertodd.net",
            "seed.bitcoin.sprovoost.nl",
            "dnsseed.emzy.de",
            "seed.bitcoin.wiz.biz",
            "seed.mainnet.achownodes.xyz",
        ],
        Preset::Testnet3 => &[
            "testnet-seed.bitcoin.jonasschnelli.ch",
            "seed.tbtc.petertodd.net",
            "seed.testnet.bitcoin.sprovoost.nl",
            "testnet-seed.bluematt.me",
            "seed.testnet.achownodes.xyz",
        ],
        Preset::Testnet4 => &[
            "seed.testnet4.bitcoin.sprovoost.nl",
            "seed.testnet4.wiz.biz",
        ],
        Preset::Regtest => &[],
    }
}

/// Some of the servers that the Electrum wallet lists.
pub fn default_electrum_servers(preset: Preset) -> &'static [&'static str] {
    match preset {
        Preset::Mainnet => &[
            "ssl://electrum.blockstream.info:50002",
            "ssl://electrum.emzy.de:50002",
            "ssl://electrum.bitaroo.net:50002",
            "ssl://fulcrum.sethforprivacy.com:50002",
        ],
        _ => &[],
    }
}

/// Blocks of the test networks, from Electrum's checkpoints. Each is the last of its period.
pub(super) fn testnet_checkpoint(preset: Preset, height: Height) -> Option<LedgerHash> {
    LedgerHash::parse(match (preset, height.0) {
        (Preset::Testnet3, 1_899_071) => {
            "000000000000001f58a18e73b959b3fba53f697f78aedeb431d4b5df42cc2eb9"
        }
        (Preset::Testnet3, 1_901_087) => {
            "000000000000002df432cf9306f7eae841b8e5b7c137c5763fd4bfb46f8a309c"
        }
        (Preset::Testnet3, 5_011_775) => {
            "000000000000041b511bf0b926371d5045f70bbc30d36b66f1c84ed30d765886"
        }
        (Preset::Testnet4, 2015) => {
            "00000000962a7fc2ef639196051fe181ed53ac6aa4cdfead14dca90f58aa36bc"
        }
        (Preset::Testnet4, 139_103) => {
            "000000000001fa52cf7346a418640560743e051f8096a21ca452f3569bfe4f9e"
        }
        _ => return None,
    })
}

/// A block that is taken as given. Headers are asked for from the one after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Checkpoint {
    pub height: Height,
    /// Absent on regtest, where it is whichever genesis block a peer builds on.
    pub hash: Option<LedgerHash>,
    /// Present if it is a public chain's genesis block, which begins the first difficulty period.
    pub header: Option<Header>,
}

impl Checkpoint {
    /// The last one before the network's first block.
    pub fn before(preset: Preset, first: Height) -> Checkpoint {
        const TESTNET3_START: Height = Height(1_899_071);
        let known = match preset {
            Preset::Regtest => {
                return Checkpoint {
                    height: Height(0),
                    hash: None,
                    header: None,
                };
            }
            Preset::Mainnet => checkpoints::last_before(first),
            _ => testnet_checkpoint(preset, TESTNET3_START)
                .filter(|_| TESTNET3_START < first)
                .map(|hash| (TESTNET3_START, hash)),
        };
        if let Some((height, hash)) = known {
            return Checkpoint {
                height,
                hash: Some(hash),
                header: None,
            };
        }
        let genesis =
            Header::from(bitcoin::constants::genesis_block(bitcoin_network(preset)).header);
        Checkpoint {
            height: Height(0),
            hash: Some(genesis.hash()),
            header: Some(genesis),
        }
    }
}
