use std::ops::RangeInclusive;
use std::path::PathBuf;

use sidelight_protocol::{Height, LedgerHash, Preset};

use crate::bitcoin_core::TIP_METHOD;
use crate::{SCAN_METHODS, WRITER_METHODS};

/// What to tell someone whose Bitcoin Core was not found.
pub const WITHOUT_CORE: &str = "with no Bitcoin Core, `--set bitcoin.source=peers` takes blocks from \
    Bitcoin's own network: on mainnet it downloads about 245 GB once and then about 111 MB a day, and \
    keeps almost none of it";

/// The codes with which Core itself turns a call down. A provider in front of it has others.
pub(crate) const CORE_CODES: RangeInclusive<i64> = -40..=-1;

/// Why the ledger gave no answer. All but the first can pass, so the caller says why it waits, and
/// tries again. What follows a message's first semicolon is its fix, which `doctor` shows as such.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "Bitcoin Core is on the chain {found:?}, and network.preset is {preset}; change the \
         preset or bitcoin.url"
    )]
    WrongChain { found: String, preset: Preset },
    #[error(
        "Bitcoin Core at {url} cannot be reached: {cause}; start it with server=1, and point \
         bitcoin.url at its RPC port"
    )]
    Unreachable { url: String, cause: String },
    #[error(
        "the connection to Bitcoin Core at {url} broke: {cause}; if that goes on, check the network and any proxy between"
    )]
    Dropped { url: String, cause: String },
    #[error("the RPC server wants payment ({0}); see your account with that provider")]
    QuotaSpent(String),
    #[error("Bitcoin Core is starting, and says {0:?}; wait for it")]
    Starting(String),
    #[error("Bitcoin Core is still syncing (block {height} of {headers}); wait for it")]
    Syncing { height: Height, headers: Height },
    #[error(
        "Bitcoin Core is still syncing (block {height} of {headers}) with prune set, and will delete \
         the old blocks that the scan needs; restart it with prune=1, which deletes nothing, until \
         sidelight has synced, or get those blocks by bitcoin.source = \"peers\", --from or \
         `sidelight archive restore`"
    )]
    SyncingAndPruning { height: Height, headers: Height },
    #[error(
        "Bitcoin Core refused the credentials ({0}); check bitcoin.user and bitcoin.password, or \
         bitcoin.cookie_file, or a provider's token in bitcoin.url"
    )]
    Unauthorized(String),
    #[error(
        "Bitcoin Core asks for credentials, and the cookie file {} cannot be used ({cause}); set \
         bitcoin.cookie_file, or bitcoin.user and bitcoin.password, or check a provider's token in \
         bitcoin.url",
        path.display()
    )]
    Cookie { path: PathBuf, cause: String },
    #[error(
        "this user may not read the cookie file {}, which Bitcoin Core makes anew at each start; put \
         rpccookieperms=group in bitcoin.conf (Core 28 or later) and add this user to Core's group, \
         which must also be able to enter the cookie's folder (chmod g+x), or use rpcauth with bitcoin.user and bitcoin.password_file",
        .0.display()
    )]
    CookieDenied(PathBuf),
    #[error(
        "bitcoin.password_file {} cannot be used: {cause}; put the password alone in it, and let \
         this user read it",
        path.display()
    )]
    PasswordFile {
        path: PathBuf,
        cause: std::io::Error,
    },
    #[error(
        "Bitcoin Core takes no request from this address (HTTP 403 Forbidden); add this machine \
         to its rpcallowip"
    )]
    AddressBarred,
    #[error(
        "Bitcoin Core does not allow {method} ({said}); if it has rpcwhitelist, list {} there, and \
         for a writer also {}",
        SCAN_METHODS.join(","),
        WRITER_METHODS.join(",")
    )]
    MethodBarred { method: &'static str, said: String },
    #[error(
        "Bitcoin Core's work queue is full ({0}); raise rpcworkqueue and rpcthreads in \
         bitcoin.conf, or find the client that keeps it busy"
    )]
    WorkQueueFull(String),
    #[error(
        "the RPC server limits our requests ({0}); the scan goes on at its pace, and a longer \
         bitcoin.poll_interval saves requests"
    )]
    RateLimited(String),
    #[error("the RPC server failed at {method} ({said}); if that goes on, see its log")]
    ServerFailed { method: &'static str, said: String },
    #[error(
        "the server gave no JSON-RPC reply to {method} ({said}); check that bitcoin.url is the \
         address of Bitcoin Core's RPC"
    )]
    NoReply { method: &'static str, said: String },
    #[error("Bitcoin Core answered {method} with: {message}")]
    Rpc {
        method: &'static str,
        code: i64,
        message: String,
    },
    #[error("Bitcoin Core's answer makes no sense: {0}")]
    Garbled(String),
    #[error("the source of blocks served a block {hash} that {fault}")]
    BadBlock {
        hash: LedgerHash,
        fault: &'static str,
    },
    #[error(
        "the source of blocks has pruned block {0}, which is needed; use one that has it, or start \
         from a newer archive with `sidelight archive restore --replace`"
    )]
    Pruned(Height),
    #[error(
        "Bitcoin Core lacks block {height} ({said}), as it does after a start from a UTXO snapshot; \
         wait until it has downloaded the old blocks, or get them by bitcoin.source = \"peers\", \
         --from or `sidelight archive restore`"
    )]
    NotDownloaded { height: Height, said: String },
    #[error(
        "Bitcoin Core does not tell which outputs block {0} spends, so its anchors' fees are \
         unknown; set bitcoin.blocks_dir, or use Bitcoin Core 23 or later, or start it with \
         txindex=1"
    )]
    NoSpentOutputs(Height),
    #[error(
        "bitcoin.blocks_dir {} cannot be read: {cause}; set it to Bitcoin Core's blocks folder",
        path.display()
    )]
    BlockFiles {
        path: PathBuf,
        cause: std::io::Error,
    },
    #[error(
        "this user may not read all of bitcoin.blocks_dir, since Bitcoin Core makes each new file \
         private; give that folder a default ACL, as with `setfacl -R -m \
         u:sidelight:rX,d:u:sidelight:rX {}`, and let this user enter the folders above it",
        .0.display()
    )]
    BlockFilesDenied(PathBuf),
    #[error("Bitcoin Core's search for the writer's coins was aborted, so they are not known")]
    ScanAborted,
    #[error(
        "Bitcoin Core is busy with a search for coins, such as a writer's first, which takes \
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
    /// Whether the source could not be asked at all.
    pub fn is_outage(&self) -> bool {
        matches!(
            self,
            Error::Unreachable { .. }
                | Error::Dropped { .. }
                | Error::QuotaSpent(_)
                | Error::Starting(_)
                | Error::Unauthorized(_)
                | Error::Cookie { .. }
                | Error::CookieDenied(_)
                | Error::PasswordFile { .. }
                | Error::AddressBarred
                | Error::MethodBarred { .. }
                | Error::WorkQueueFull(_)
                | Error::RateLimited(_)
                | Error::ServerFailed { .. }
                | Error::NoReply { .. }
                | Error::Garbled(_)
                | Error::NoPeer(_)
                | Error::NoNode(_)
        )
    }

    /// Whether the server tells its tip, and fails at something else.
    pub fn is_about_one_method(&self) -> bool {
        matches!(self, Error::MethodBarred { method, .. } | Error::NoReply { method, .. } | Error::ServerFailed { method, .. } if *method != TIP_METHOD)
    }

    /// Whether it looks as if there is no Bitcoin Core at all.
    pub fn means_no_core(&self) -> bool {
        matches!(self, Error::Unreachable { .. })
    }

    /// Whether the source knows of the block, and does not hold it.
    pub fn is_block_gone(&self) -> bool {
        matches!(self, Error::Pruned(_) | Error::NotDownloaded { .. })
    }

    /// Adds what the server said when it asked for the cookie.
    pub(crate) fn after(self, said: &str) -> Error {
        match self {
            Error::Cookie { path, cause } => Error::Cookie {
                path,
                cause: format!("{cause}, after {said}"),
            },
            other => other,
        }
    }

    /// Whether Core itself has turned the call down, so that it has had no effect.
    pub fn is_cores_refusal(&self) -> bool {
        self.code().is_some_and(|code| CORE_CODES.contains(&code))
    }

    /// Core's error code, if it answered with one.
    pub fn code(&self) -> Option<i64> {
        match self {
            Error::Rpc { code, .. } => Some(*code),
            _ => None,
        }
    }
}
