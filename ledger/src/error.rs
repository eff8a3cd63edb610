use std::path::PathBuf;

use sidelight_protocol::{Height, LedgerHash, Preset};

/// What to tell someone whose Bitcoin Core was not found.
pub const WITHOUT_CORE: &str = "with no Bitcoin Core, `--set bitcoin.source=peers` takes blocks from \
    Bitcoin's own network: on mainnet it downloads about 245 GB once and then about 111 MB a day, and \
    keeps almost none of it";

/// Why the ledger gave no answer. All but the first can pass, so the caller says why it waits, and
/// tries again.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "the Bitcoin node is on the chain {found:?}, and network.preset is {preset}; change the \
         preset or bitcoin.url"
    )]
    WrongChain { found: String, preset: Preset },
    #[error("the Bitcoin node at {url} cannot be reached: {cause}")]
    Unreachable { url: String, cause: String },
    #[error(
        "the Bitcoin node refused the credentials; check bitcoin.user and bitcoin.password, or \
         bitcoin.cookie_file"
    )]
    Unauthorized,
    #[error(
        "the cookie file {} cannot be used ({cause}); start the Bitcoin node, or set \
         bitcoin.cookie_file, or bitcoin.user and bitcoin.password",
        path.display()
    )]
    Cookie { path: PathBuf, cause: String },
    #[error("the Bitcoin node answered {method} with: {message}")]
    Rpc {
        method: &'static str,
        code: i64,
        message: String,
    },
    #[error("the Bitcoin node's answer makes no sense: {0}")]
    Garbled(String),
    #[error("the Bitcoin node served a block {hash} that {fault}")]
    BadBlock {
        hash: LedgerHash,
        fault: &'static str,
    },
    #[error(
        "the Bitcoin node has pruned block {0}, which is needed; start from a newer archive with \
         `sidelight archive restore`, or use a node that has the block"
    )]
    Pruned(Height),
    #[error(
        "the Bitcoin node does not tell which outputs block {0} spends, so its anchors' fees are \
         unknown; set bitcoin.blocks_dir, or use Bitcoin Core 23 or later, or start the node with \
         txindex=1"
    )]
    NoSpentOutputs(Height),
    #[error("bitcoin.blocks_dir {} cannot be read: {cause}", path.display())]
    BlockFiles {
        path: PathBuf,
        cause: std::io::Error,
    },
    #[error("the Bitcoin node's search for the writer's coins was aborted, so they are not known")]
    ScanAborted,
    #[error(
        "the Bitcoin node is busy with a search for coins, such as a writer's first, which takes \
         minutes on mainnet; try again after that"
    )]
    ScanRunning,
    #[error("no Bitcoin peer can be used: {0}")]
    NoPeer(String),
    #[error("headers are still coming from the Bitcoin peers, and have reached block {0}")]
    TakingHeaders(Height),
    #[error("no Bitcoin peer serves block {height} ({cause})")]
    NoPeerServes { height: Height, cause: String },
    #[error("no followed node can be used: {0}")]
    NoNode(String),
    #[error("the index is being compared with {0}")]
    Comparing(String),
    #[error("the best chain changed at block {0} during the scan")]
    ChainChanged(Height),
    #[error("the file of headers in the data folder cannot be used: {0}")]
    HeaderFile(std::io::Error),
}

impl Error {
    /// Whether the node could not be asked at all.
    pub fn is_outage(&self) -> bool {
        /// The node is still starting.
        const RPC_IN_WARMUP: i64 = -28;
        matches!(
            self,
            Error::Unreachable { .. }
                | Error::Unauthorized
                | Error::Cookie { .. }
                | Error::Garbled(_)
                | Error::NoPeer(_)
                | Error::NoNode(_)
        ) || self.code() == Some(RPC_IN_WARMUP)
    }

    /// Whether it looks as if there is no Bitcoin Core at all.
    pub fn means_no_core(&self) -> bool {
        matches!(self, Error::Unreachable { .. } | Error::Cookie { .. })
    }

    /// The node's error code, if it answered with one.
    pub fn code(&self) -> Option<i64> {
        match self {
            Error::Rpc { code, .. } => Some(*code),
            _ => None,
        }
    }
}
