//! What the scan is told: the best chain, and why it may not be the network's.

use std::io;
use std::time::Duration;

use sidelight_base::now;
use sidelight_protocol::{Height, Preset};
use tokio::time::Instant;

use super::peer::{HeaderSync, Peer};
use super::state::State;
use crate::{BestChain, Error};

/// On a public chain, a best header that is older than this means that we may be cut off. Mainnet's
/// longest gaps between blocks have been a little over two hours.
const MAX_TIP_AGE: Duration = Duration::from_secs(3 * 3600);
/// The first peer to answer may be behind, so others that are connecting get this long to answer
/// too.
const SECOND_OPINION: Duration = Duration::from_secs(3);
/// A peer may lack this many blocks, and still be said to have the tip.
const TOLERATED_LAG: u32 = 2;
/// For this long after the first peer has answered, another that claims more blocks is taken at its
/// word while its headers are on their way.
const CLAIMS_COUNT_FOR: Duration = Duration::from_secs(20);

impl State {
    /// Whether enough peers have been heard for [`State::best_chain`] to mean something.
    pub fn is_ready(&mut self) -> bool {
        if !self.peers.values().any(Peer::is_live) {
            self.live_since = None;
            return false;
        }
        let since = *self.live_since.get_or_insert_with(Instant::now);
        if self.dialling == 0 && self.peers.values().all(|peer| peer.has_synced) {
            self.live_since = since.checked_sub(SECOND_OPINION).or(Some(since));
            return true;
        }
        since.elapsed() >= SECOND_OPINION
    }

    pub fn best_chain(&mut self) -> Result<BestChain, Error> {
        if !self.is_ready() {
            return Err(self.why_not_ready());
        }
        let height = self.available_height().map_err(Error::HeaderFile)?;
        let hash = self
            .chain
            .hash(height)
            .map_err(Error::HeaderFile)?
            .unwrap_or_default();
        let mut headers = self.chain.tip().0;
        if headers > height.plus(TOLERATED_LAG)
            && height == self.scanned_height().map_err(Error::HeaderFile)?
        {
            return Err(self.no_peer_serves(height.plus(1)));
        }
        let is_early = self
            .live_since
            .is_some_and(|since| since.elapsed() < CLAIMS_COUNT_FOR);
        let mut doubt = None;
        for peer in self.peers.values().filter(|peer| peer.is_usable()) {
            if is_early && !peer.has_synced {
                headers = headers.max(peer.start_height);
            }
            if let Some(branch) = &peer.branch
                && self
                    .height_to_prove(peer)
                    .map_err(Error::HeaderFile)?
                    .is_some()
            {
                headers = headers.max(peer.best_height());
                let fork = branch.fork.0;
                if peer.best_height() > fork.plus(TOLERATED_LAG) {
                    doubt = Some(format!(
                        "the peer {} has a chain with more work, which leaves ours after block {fork}, \
                         and its blocks have not come yet",
                        peer.address
                    ));
                }
            }
        }
        Ok(BestChain {
            height,
            hash,
            headers,
            is_syncing: false,
            is_pruning: false,
            is_provisional: false,
            doubt: doubt.or(self.doubt(height)?),
        })
    }

    /// Why the best chain that we know of may not be the network's.
    fn doubt(&self, height: Height) -> Result<Option<String>, Error> {
        let live = self.peers.values().filter(|peer| peer.is_live());
        let peers_height = live.map(|peer| peer.height).max().unwrap_or_default();
        if peers_height.plus(TOLERATED_LAG) < height {
            return Ok(Some(format!(
                "no peer has our chain beyond block {peers_height}, so none would tell us of a new block"
            )));
        }
        Ok(self.tip_age().map_err(Error::HeaderFile)?.map(|age| {
            format!(
                "the best header is {} hours old, so the peers may be behind or hiding the chain; check this \
                 machine's clock and network",
                age.as_secs() / 3600
            )
        }))
    }

    /// The age of the best header, if that is too great.
    pub fn tip_age(&self) -> io::Result<Option<Duration>> {
        let time = self
            .chain
            .header(self.chain.tip().0)?
            .map_or(0, |header| header.time());
        let age = Duration::from_secs((now() / 1000).saturating_sub(time.into()));
        Ok((self.preset != Preset::Regtest && age > MAX_TIP_AGE).then_some(age))
    }

    fn why_not_ready(&self) -> Error {
        let is_answering =
            |peer: &Peer| peer.height > Height(0) && peer.header_sync != HeaderSync::Done;
        if self.live_since.is_some()
            || self
                .peers
                .values()
                .any(|peer| is_answering(peer) && !peer.has_synced)
        {
            return Error::TakingHeaders(self.chain.tip().0);
        }
        let connected = self.peers.values().map(|peer| {
            let what = if peer.has_synced {
                "has fallen silent"
            } else {
                "has not answered getheaders"
            };
            format!("{} {what}", peer.address)
        });
        let failed = self
            .addresses
            .faults()
            .into_iter()
            .map(|(address, cause)| format!("{address}: {cause}"));
        let reasons: Vec<String> = connected.chain(failed).take(3).collect();
        Error::NoPeer(if reasons.is_empty() {
            "none has been reached yet".to_owned()
        } else {
            reasons.join(", and ")
        })
    }
}
