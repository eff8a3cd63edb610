//! Replays what `tests/crosscheck` recorded of a real node and of ION.

use std::collections::HashMap;
use std::io::{self, BufReader};
use std::path::Path;

use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Map, Value};
use sidelight_cas::CarReader;
use sidelight_protocol::Preset;

use crate::Devnet;
use crate::devnet::multihash;

#[derive(Debug, Deserialize)]
pub struct Answer {
    pub label: String,
    pub did: String,
    pub status: u16,
    /// Raw, since it may hold what `serde_json` refuses.
    pub body: Option<Box<RawValue>>,
}

#[derive(Debug, Deserialize)]
pub struct Step {
    pub name: String,
    blocks: usize,
    pub hash: String,
    withheld: Vec<String>,
    pub anchors: Vec<HashMap<String, Value>>,
    pub answers: Vec<Answer>,
}

#[derive(Debug, Deserialize)]
pub struct Recording {
    network: Map<String, Value>,
    pub steps: Vec<Step>,
    #[serde(skip)]
    blocks: Vec<Vec<u8>>,
}

impl Recording {
    /// The recording, and a network that has its files and none of its blocks yet.
    pub fn load(folder: &Path) -> io::Result<(Recording, Devnet)> {
        let mut recording: Recording =
            serde_json::from_slice(&std::fs::read(folder.join("recording.json"))?)?;
        let bytes = std::fs::read(folder.join("blocks.bin"))?;
        let mut rest = bytes.as_slice();
        while let Some((length, after)) = rest.split_first_chunk() {
            let block;
            (block, rest) = after
                .split_at_checked(u32::from_le_bytes(*length) as usize)
                .ok_or(io::ErrorKind::UnexpectedEof)?;
            recording.blocks.push(block.to_vec());
        }
        let mut network = serde_json::to_value(Preset::Regtest.network())?;
        recording
            .network
            .iter()
            .for_each(|(name, value)| network[name] = value.clone());
        let devnet = Devnet::start(serde_json::from_value(network)?)?;
        for block in CarReader::new(BufReader::new(std::fs::File::open(
            folder.join("files.car"),
        )?))? {
            devnet.add_block(block?.1);
        }
        Ok((recording, devnet))
    }

    /// Takes the network to `step`.
    pub fn play(&self, devnet: &Devnet, step: &Step) {
        devnet.shared.files().withheld = step.withheld.iter().map(|uri| multihash(uri)).collect();
        let mut chain = devnet.chain();
        let submitted = chain.arrivals.len();
        self.blocks
            .iter()
            .take(step.blocks)
            .skip(submitted)
            .for_each(|block| chain.submit(block));
    }
}
