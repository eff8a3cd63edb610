//! Which parent transactions have been asked for in vain, and when each is asked for again.

use std::collections::HashMap;
use std::time::Duration;

use sidelight_protocol::LedgerHash;
use tokio::time::Instant;

/// The wait after a first try is short, because a server learns of a new block at about the time
/// that we do. It doubles up to the longest.
const FIRST_WAIT: Duration = Duration::from_millis(500);
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

#[derive(Debug, Default)]
pub(crate) struct AskedParents {
    /// The tries so far, and when the next is due.
    failed: HashMap<LedgerHash, (u32, Instant)>,
    /// Those that have come since the undecided transactions were last looked at.
    pub arrived: Vec<LedgerHash>,
    /// The source has been too slow for the scan, which does not wait for it until then.
    pub scan_skips_until: Option<Instant>,
}

impl AskedParents {
    pub fn tries(&self, txid: &LedgerHash) -> u32 {
        self.failed.get(txid).map_or(0, |(tries, _)| *tries)
    }

    pub fn is_due(&self, txid: &LedgerHash, now: Instant) -> bool {
        self.failed.get(txid).is_none_or(|(_, due)| *due <= now)
    }

    pub fn came(&mut self, txid: LedgerHash) {
        self.failed.remove(&txid);
        self.arrived.push(txid);
    }

    pub fn did_not_come(&mut self, txid: LedgerHash, max_wait: Duration) {
        let tries = self.tries(&txid);
        let wait = FIRST_WAIT
            .saturating_mul(1 << tries.min(16))
            .min(LONGEST_WAIT.min(max_wait));
        self.failed
            .insert(txid, (tries.saturating_add(1), Instant::now() + wait));
    }
}
