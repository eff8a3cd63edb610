//! The chains that a simulated peer can serve.

use std::collections::HashMap;

use bitcoin::block::Header;
use bitcoin::consensus::{deserialize, serialize};
use bitcoin::{Block, BlockHash, CompactTarget, TxMerkleNode};
use sidelight_protocol::LedgerHash;

use crate::chain::display;
use crate::state::Shared;

/// A best chain, as a peer needs it.
pub(crate) trait Served: Send + Sync {
    fn tip(&self) -> (u32, BlockHash);

    /// The headers after the first of these blocks that is on the chain, or else from its start.
    fn headers_after(&self, locator: &[BlockHash], limit: usize) -> Vec<Header>;

    /// A block's height, and its bytes without witnesses.
    fn block(&self, hash: &BlockHash) -> Option<(u32, Vec<u8>)>;
}

fn without_witnesses(mut block: Block) -> Vec<u8> {
    for input in block
        .txdata
        .iter_mut()
        .flat_map(|transaction| &mut transaction.input)
    {
        input.witness.clear();
    }
    serialize(&block)
}

impl Served for Shared {
    fn tip(&self) -> (u32, BlockHash) {
        let chain = self.chain();
        (chain.height(), chain.tip())
    }

    fn headers_after(&self, locator: &[BlockHash], limit: usize) -> Vec<Header> {
        let chain = self.chain();
        let known = locator.iter().find(|hash| chain.is_best(hash));
        let first = known.map_or(1, |hash| chain.blocks[hash].height as usize + 1);
        let blocks = chain.best[first..]
            .iter()
            .filter_map(|hash| chain.blocks.get(hash));
        blocks
            .take(limit)
            .map(|stored| stored.block.header)
            .collect()
    }

    fn block(&self, hash: &BlockHash) -> Option<(u32, Vec<u8>)> {
        let chain = self.chain();
        let stored = chain.blocks.get(hash)?;
        Some((stored.height, without_witnesses(stored.block.clone())))
    }
}

/// A chain that never changes. It holds each block's transactions once, however many headers name
/// them, and may lack them.
pub struct FixedChain {
    /// The block before the first header.
    base: (u32, BlockHash),
    headers: Vec<Header>,
    heights: HashMap<BlockHash, u32>,
    bodies: HashMap<TxMerkleNode, Vec<u8>>,
}

impl FixedChain {
    /// These raw headers, the first of them at `height`, with the transactions of these raw blocks.
    pub fn new(height: u32, headers: &[[u8; 80]], blocks: &[Vec<u8>]) -> FixedChain {
        let headers: Vec<Header> = headers
            .iter()
            .map(|raw| deserialize(raw).expect("80 bytes"))
            .collect();
        let body = |raw: &Vec<u8>| {
            let block: Block = deserialize(raw).expect("a well-formed block");
            (
                block.header.merkle_root,
                without_witnesses(block).split_off(Header::SIZE),
            )
        };
        FixedChain {
            base: (height - 1, headers[0].prev_blockhash),
            heights: headers
                .iter()
                .map(Header::block_hash)
                .zip(height..)
                .collect(),
            bodies: blocks.iter().map(body).collect(),
            headers,
        }
    }

    /// A regtest chain with a block for each of `choices`, which has the transactions of that one
    /// of these raw blocks.
    pub fn repeating(blocks: &[Vec<u8>], choices: impl Iterator<Item = usize>) -> FixedChain {
        let mut last = bitcoin::constants::genesis_block(bitcoin::Network::Regtest).header;
        let mut headers = Vec::new();
        for choice in choices {
            last = Header {
                prev_blockhash: last.block_hash(),
                time: last.time + 600,
                bits: CompactTarget::from_consensus(0x207f_ffff),
                ..deserialize(&blocks[choice][..Header::SIZE]).expect("a header")
            };
            while !last.target().is_met_by(last.block_hash()) {
                last.nonce = last.nonce.wrapping_add(1);
            }
            headers.push(serialize(&last).try_into().expect("80 bytes"));
        }
        FixedChain::new(1, &headers, blocks)
    }

    pub fn tip_hash(&self) -> LedgerHash {
        display(self.tip().1)
    }

    /// The bytes of all its blocks, without witnesses.
    pub fn size(&self) -> usize {
        let bodies = self
            .headers
            .iter()
            .filter_map(|header| self.bodies.get(&header.merkle_root));
        bodies.map(|body| Header::SIZE + body.len()).sum()
    }
}

impl Served for FixedChain {
    fn tip(&self) -> (u32, BlockHash) {
        let hash = self.headers.last().map_or(self.base.1, Header::block_hash);
        (self.base.0 + self.headers.len() as u32, hash)
    }

    fn headers_after(&self, locator: &[BlockHash], limit: usize) -> Vec<Header> {
        let known = locator.iter().find_map(|hash| self.heights.get(hash));
        let skipped = known.map_or(0, |height| height - self.base.0) as usize;
        self.headers[skipped..]
            .iter()
            .take(limit)
            .copied()
            .collect()
    }

    fn block(&self, hash: &BlockHash) -> Option<(u32, Vec<u8>)> {
        let height = *self.heights.get(hash)?;
        let header = &self.headers[(height - self.base.0 - 1) as usize];
        let body = self.bodies.get(&header.merkle_root)?;
        Some((height, [&serialize(header), &body[..]].concat()))
    }
}
