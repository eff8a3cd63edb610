//! What a stranger needs to check one DID's applied operations against block headers.

use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;

use serde::{Deserialize, Serialize};
use sidelight_cas::{Block, read_batch};
use sidelight_index::View;
use sidelight_ledger::{Evidence, Header, Inclusion};
use sidelight_protocol::files::BatchReader;
use sidelight_protocol::{
    AnchorNumber, AnchorString, Anchored, Did, Fate, Height, InMemory, Kind, LedgerHash, Network,
    Preset, Stamp, State, Story, Suffix, encoding, fold,
};

use crate::Error;
use crate::export::{file_block, stored};

const FORMAT: u32 = 1;
const MAX_MIB: usize = 32;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Proof {
    pub format: u32,
    pub did: String,
    pub network: Network,
    anchors: Vec<AnchorProof>,
    /// IPFS blocks in base64url, by their multihashes in hex.
    blocks: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct AnchorProof {
    height: Height,
    #[serde(with = "hex")]
    header: Vec<u8>,
    #[serde(with = "hex")]
    transaction: Vec<u8>,
    index: u32,
    /// From the leaf up, in the order in which ids are displayed.
    merkle_path: Vec<String>,
}

/// What a proof shows, if its blocks are on the best chain at these heights.
#[derive(Clone, Debug)]
pub struct Proven {
    pub state: State,
    pub anchors: Vec<ProvenAnchor>,
}

#[derive(Clone, Debug)]
pub struct ProvenAnchor {
    pub kind: Kind,
    pub height: Height,
    pub block: LedgerHash,
    pub txid: LedgerHash,
    /// False if the proof lacks a file of this batch, which may hold a recover's delta.
    pub complete: bool,
}

impl Proof {
    /// Nothing if the DID is not published.
    pub fn of(view: &View<'_>, suffix: Suffix) -> Result<Option<Proof>, Error> {
        let (mut anchors, mut blocks, mut size) = (Vec::new(), BTreeMap::new(), 0);
        for number in Story::of(&mut view.history(suffix))?.applied() {
            let Evidence {
                inclusion:
                    Inclusion {
                        transaction,
                        index,
                        path,
                    },
                ..
            } = stored(&view.evidence(number)?)?;
            let merkle_path = path
                .into_iter()
                .map(|node| LedgerHash::from_wire(node).to_string())
                .collect();
            let header = view.existing_block(number.height())?.header;
            size += transaction.len();
            anchors.push(AnchorProof {
                height: number.height(),
                header,
                transaction,
                index,
                merkle_path,
            });
            for multihash in view.file_blocks_of(number)? {
                let (multihash, bytes) = file_block(view, &multihash)?.into_parts();
                size += bytes.len();
                if size > MAX_MIB << 20 {
                    return Err(Error::ProofTooLarge(MAX_MIB));
                }
                blocks.insert(hex::encode(multihash), encoding::encode(bytes));
            }
        }
        let network = view.network().clone();
        Ok((!anchors.is_empty()).then(|| Proof {
            format: FORMAT,
            did: network.did(suffix),
            network,
            anchors,
            blocks,
        }))
    }

    pub fn parse(text: &str) -> Result<Proof, Error> {
        #[derive(Deserialize)]
        struct Versioned {
            format: u32,
        }
        let unreadable = |error| Error::BadProof(format!("it is no sidelight proof ({error})"));
        match serde_json::from_str(text).map_err(unreadable)? {
            Versioned { format: FORMAT } => serde_json::from_str(text).map_err(unreadable),
            Versioned { format } => Err(Error::BadProof(format!(
                "it is in format {format}, and this sidelight reads {FORMAT}"
            ))),
        }
    }

    /// The proof must be of the network `asked` for. If none is, it may be of a public preset as it
    /// is: with other parameters it could pass off another protocol's anchors as ION's, and anyone
    /// can make a regtest chain.
    fn check_network(&self, asked: Option<&Network>) -> Result<(), String> {
        let network = &self.network;
        match asked {
            Some(asked) => network.difference_from(asked).map_or(Ok(()), |difference| {
                Err(format!("it is of another network than the one asked for: {difference}"))
            }),
            None if network.preset == Preset::Regtest => {
                Err("it is of a regtest chain, which anyone can make; pass --network regtest if you expect that".into())
            }
            None => network
                .difference_from(&network.preset.network())
                .map_or(Ok(()), |difference| Err(format!("its network is not the preset that it names: {difference}"))),
        }
    }

    pub fn check(&self, asked: Option<&Network>) -> Result<Proven, Error> {
        let bad = |fault: String| Error::BadProof(fault);
        let network = &self.network;
        self.check_network(asked).map_err(bad)?;
        let did = Did::parse(&self.did, &network.method).map_err(|error| bad(error.to_string()))?;
        let suffix = did
            .suffix
            .ok_or_else(|| bad("its DID has no valid suffix".into()))?;
        let mut blocks: HashMap<Vec<u8>, bytes::Bytes> = HashMap::new();
        for (multihash, bytes) in &self.blocks {
            let block = hex::decode(multihash)
                .ok()
                .and_then(|multihash| Block::verified(multihash, encoding::decode(bytes).into()));
            blocks.extend([block
                .ok_or_else(|| bad("an IPFS block does not match its hash".into()))?
                .into_parts()]);
        }

        let (mut history, mut operations, mut anchors) =
            (InMemory::default(), Vec::<Anchored>::new(), Vec::new());
        for anchor in &self.anchors {
            let at = |fault: &str| {
                bad(format!(
                    "transaction {} of block {} {fault}",
                    anchor.index, anchor.height
                ))
            };
            let (header, inclusion) = anchor.verified(network).map_err(|fault| at(&fault))?;
            let text = inclusion.anchor_string(&network.prefix).unwrap_or_default();
            let reader = BatchReader::new(
                AnchorString::parse(&text).ok_or_else(|| at("carries no anchor string"))?,
                None,
            );
            let Ok((batch, _)) = read_batch(reader, |multihash| {
                Ok::<_, Infallible>(blocks.get(multihash).map(|bytes| bytes.to_vec()))
            });
            let (_, operation) = (batch
                .operations
                .into_iter()
                .find(|(named, _)| *named == suffix))
            .ok_or_else(|| at("anchors no operation on this DID in the files given"))?;
            let number = AnchorNumber::new(anchor.height, anchor.index);
            let before = operations.last().map(|last| last.stamp);
            if before.is_some_and(|before| before.number >= number) {
                return Err(at("is out of order"));
            }
            let complete = batch.verdict.outcome() != sidelight_protocol::Outcome::Pending;
            anchors.push(ProvenAnchor {
                kind: operation.kind(),
                height: anchor.height,
                block: header.hash(),
                txid: inclusion.txid(),
                complete,
            });
            let stamp = Stamp {
                number,
                time: header.time().max(before.unwrap_or_default().time),
            };
            history.insert(Anchored {
                stamp,
                operation: operation.clone(),
            });
            operations.push(Anchored { stamp, operation });
        }
        let (Ok(state), Ok(story)) = (fold(&mut history), Story::of(&mut history));
        if let Some((operation, fate)) = operations
            .iter()
            .map(|one| (one, story.fate(one)))
            .find(|(_, fate)| *fate != Fate::Applied)
        {
            return Err(bad(format!(
                "the operation at anchor {} does not apply: {}",
                operation.stamp.number,
                fate.reason().unwrap_or_default()
            )));
        }
        Ok(Proven {
            state: state.ok_or_else(|| bad("it has no create".into()))?,
            anchors,
        })
    }
}

impl AnchorProof {
    fn verified(&self, network: &Network) -> Result<(Header, Inclusion), String> {
        let header = Header(
            self.header[..]
                .try_into()
                .map_err(|_| "has no block header")?,
        );
        header
            .check(network.preset, self.height)
            .map_err(|fault| format!("has a header that {fault}"))?;
        if self.height < network.genesis_height {
            return Err("is from before the network began".into());
        }
        let path: Option<_> = self
            .merkle_path
            .iter()
            .map(|node| Some(LedgerHash::parse(node)?.to_wire()))
            .collect();
        let inclusion = path.map(|path| Inclusion {
            transaction: self.transaction.clone(),
            index: self.index,
            path,
        });
        Ok((
            header,
            inclusion
                .filter(|inclusion| inclusion.is_in(&header))
                .ok_or("has a Merkle path that does not lead to its header")?,
        ))
    }
}
