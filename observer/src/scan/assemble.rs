//! Makes the rows of blocks in order, with what depends on the blocks before: ledger time and the
//! normalized fee.

use sidelight_index::{LockCandidate, NewBlock, Tip, View};
use sidelight_ledger::{Block, Inclusion, ScriptOutput, Stored};
use sidelight_protocol::fee::FeeWindow;
use sidelight_protocol::{FREE_OPERATIONS, Height, Network, operations_bought};

use super::judge::judge;
use crate::error::Error;

/// Makes the rows of one block after another. It remembers what the rules need of the blocks
/// before.
pub(super) struct Assembler {
    network: Network,
    window: FeeWindow,
    tip: Option<Tip>,
}

impl Assembler {
    /// Continues from the index's tip.
    pub fn new(view: &View<'_>) -> Result<Assembler, Error> {
        let network = view.network().clone();
        let tip = view.totals()?.tip;
        let mut window = FeeWindow::default();
        for row in view.blocks(tip.map_or(Height(0), |tip| tip.height.minus(network.fee_window))) {
            let (height, block) = row?;
            window.push(&network, block.fees(height));
        }
        Ok(Assembler {
            network,
            window,
            tip,
        })
    }

    pub fn next_height(&self) -> Height {
        self.tip
            .map_or(self.network.genesis_height, |tip| tip.height.plus(1))
    }

    /// The next block's rows. Its anchors have no locks yet.
    pub fn assemble(&mut self, mut summary: Block) -> Result<NewBlock, Error> {
        let height = self.next_height();
        if self
            .tip
            .is_some_and(|tip| tip.hash != summary.header.parent())
        {
            return Err(Error::BadBlock(height, "the chain forked during the scan"));
        }
        let block = sidelight_index::Block {
            hash: summary.header.hash(),
            header: summary.header.0.to_vec(),
            time: summary
                .header
                .time()
                .max(self.tip.map_or(0, |tip| tip.time)),
            coinbase_value: summary.coinbase_value,
            transactions: summary.transactions,
            normalized_fee: self.window.normalized_fee(&self.network, height),
        };
        let anchors = judge(&self.network, height, &block, &summary.marked)?;
        self.window.push(&self.network, block.fees(height));
        self.tip = Some(Tip {
            height,
            hash: block.hash,
            time: block.time,
        });
        summary
            .script_outputs
            .extend(summary.locks.iter().filter_map(Inclusion::script_output));
        Ok(NewBlock {
            height,
            lock_candidates: lock_candidates(&summary.script_outputs, &block),
            lock_evidence: summary
                .locks
                .iter()
                .map(|lock| (height, lock.txid(), lock.to_bytes()))
                .collect(),
            block,
            anchors,
        })
    }
}

/// The outputs that would buy more than a batch gets for free, in an order that does not depend on
/// their source.
pub(super) fn lock_candidates(
    outputs: &[ScriptOutput],
    block: &sidelight_index::Block,
) -> Vec<LockCandidate> {
    let mut candidates: Vec<_> = outputs
        .iter()
        .filter(|output| {
            operations_bought(output.amount, block.normalized_fee as u64) > FREE_OPERATIONS.into()
        })
        .map(
            |&ScriptOutput {
                 script_hash,
                 txid,
                 amount,
             }| LockCandidate {
                script_hash,
                txid,
                amount,
            },
        )
        .collect();
    candidates.sort_unstable();
    candidates.dedup();
    candidates
}
