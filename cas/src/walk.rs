//! Puts a file together from its blocks. It does no I/O: the caller supplies the blocks that it asks for.

use std::collections::{BTreeMap, HashMap};

use bytes::Bytes;
use prost::Message;

use crate::address::{DAG_PB, IDENTITY, RAW, can_verify, cid_from_bytes};
use crate::unixfs::{
    self, Data, TYPE_DIRECTORY, TYPE_FILE, TYPE_METADATA, TYPE_RAW, TYPE_SHARDED_DIRECTORY, TYPE_SYMLINK,
};
use crate::{Cid, parse_cid};

/// A graph may name this many blocks, repeats included: enough for the largest file in leaves of 64 bytes.
pub const MAX_GRAPH_BLOCKS: usize = 200_000;
/// What a block or a graph may weigh beyond the file in it.
const SLACK: usize = 4 << 20;
/// How many blocks are asked for at once.
const AHEAD: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Progress {
    /// Supply at least the first of these, and advance again.
    Needs(Vec<Cid>),
    File(Vec<u8>),
    /// Verified bytes show that the URI is no file within the limit.
    Invalid(String),
    /// The graph is past its budget or uses an unknown hash. That proves nothing about the file, so it is missing.
    Beyond,
}

/// Where a block stands in the graph, which decides how it is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Place {
    Root,
    /// Under a root of the metadata type, which hands its place to its first child.
    UnderMetadata,
    Inside,
}

#[derive(Debug)]
pub struct Walk {
    limit: usize,
    /// That of the next block.
    place: Place,
    skipped_links: bool,
    /// The binary CIDs still to visit, the next one last.
    stack: Vec<Bytes>,
    supplied: HashMap<Vec<u8>, Bytes>,
    visited: BTreeMap<Vec<u8>, Bytes>,
    content: Vec<u8>,
    named: usize,
    visited_bytes: usize,
    supplied_bytes: usize,
}

impl Walk {
    /// `limit` is the most bytes that the file may have.
    pub fn new(uri: &str, limit: usize) -> Walk {
        let root = parse_cid(uri).map(|cid| cid.to_bytes()).unwrap_or_default();
        Walk {
            limit,
            place: Place::Root,
            skipped_links: false,
            stack: vec![root.into()],
            supplied: HashMap::new(),
            visited: BTreeMap::new(),
            content: Vec::new(),
            named: 1,
            visited_bytes: 0,
            supplied_bytes: 0,
        }
    }

    /// The most bytes worth receiving for one block. A block must be whole to be verified, and so to be called too large.
    pub fn block_limit(&self) -> usize {
        self.limit + SLACK
    }

    /// Whether the file has more than one block.
    pub fn is_graph(&self) -> bool {
        self.named > 1
    }

    /// Whether the graph links to blocks that are no part of the file.
    pub fn skipped_links(&self) -> bool {
        self.skipped_links
    }

    /// `bytes` must have been verified.
    pub fn supply(&mut self, cid: &Cid, bytes: Bytes) {
        self.supplied_bytes += bytes.len();
        self.supplied.insert(cid.hash().to_bytes(), bytes);
    }

    /// The blocks that the walk went through, by multihash. Unlike those supplied, they depend on the file alone.
    pub fn into_blocks(self) -> BTreeMap<Vec<u8>, Bytes> {
        self.visited
    }

    /// Walks to the end over blocks that need no waiting. `Needs` is then the first block that `get` lacks.
    pub fn finish<E>(&mut self, mut get: impl FnMut(&Cid) -> Result<Option<Bytes>, E>) -> Result<Progress, E> {
        loop {
            match self.advance_by(1) {
                Progress::Needs(cids) => {
                    for cid in &cids {
                        let Some(bytes) = get(cid)? else { return Ok(Progress::Needs(cids)) };
                        self.supply(cid, bytes);
                    }
                }
                end => return Ok(end),
            }
        }
    }

    pub fn advance(&mut self) -> Progress {
        // Blocks fetched ahead may never be visited, so that stops once they could outweigh the file.
        self.advance_by(if self.supplied_bytes > self.limit { 1 } else { AHEAD })
    }

    fn byte_budget(&self) -> usize {
        2 * self.limit + SLACK
    }

    fn advance_by(&mut self, ahead: usize) -> Progress {
        while let Some(next) = self.stack.last() {
            let Some(cid) = cid_from_bytes(next) else { return Progress::Invalid("its URI is no CID".to_owned()) };
            let bytes = match self.supplied.get(&cid.hash().to_bytes()) {
                _ if ![RAW, DAG_PB].contains(&cid.codec()) => return Progress::Invalid(NOT_A_FILE.to_owned()),
                Some(bytes) => self.visited.entry(cid.hash().to_bytes()).or_insert_with(|| bytes.clone()).clone(),
                None if cid.hash().code() == IDENTITY => Bytes::copy_from_slice(cid.hash().digest()),
                None if can_verify(&cid) => return Progress::Needs(self.upcoming(ahead)),
                None => return Progress::Beyond,
            };
            self.stack.pop();
            if let Err(end) = self.visit(&cid, bytes) {
                return end;
            }
        }
        Progress::File(std::mem::take(&mut self.content))
    }

    fn upcoming(&self, ahead: usize) -> Vec<Cid> {
        let mut cids = Vec::new();
        for cid in self.stack.iter().rev().take(ahead).filter_map(|bytes| cid_from_bytes(bytes)) {
            if can_verify(&cid) && !cids.contains(&cid) && !self.supplied.contains_key(&cid.hash().to_bytes()) {
                cids.push(cid);
            }
        }
        cids
    }

    fn visit(&mut self, cid: &Cid, bytes: Bytes) -> Result<(), Progress> {
        let size = bytes.len();
        let (content, links) = self.read(cid, bytes).map_err(|rule| Progress::Invalid(rule.to_owned()))?;
        if self.content.len() + content.len() > self.limit {
            return Err(Progress::Invalid(format!("it is larger than {} bytes", self.limit)));
        }
        self.named += links.len();
        self.visited_bytes += size;
        if self.named > MAX_GRAPH_BLOCKS || self.visited_bytes > self.byte_budget() {
            return Err(Progress::Beyond);
        }
        self.content.extend_from_slice(&content);
        self.stack.extend(links.into_iter().rev());
        Ok(())
    }

    /// A block's share of the content, and the children that hold the rest. ION has Kubo's `cat` read its files, so
    /// this follows `cat` also where that departs from the UnixFS specification.
    fn read(&mut self, cid: &Cid, bytes: Bytes) -> Result<(Bytes, Vec<Bytes>), &'static str> {
        let place = std::mem::replace(&mut self.place, Place::Inside);
        if cid.codec() == RAW {
            return if place == Place::UnderMetadata { Err(NOT_A_FILE) } else { Ok((bytes, Vec::new())) };
        }
        let (data, mut links) = unixfs::decode(bytes).ok_or(NOT_A_FILE)?;
        if place == Place::Inside && !links.is_empty() {
            return Ok((Bytes::new(), links));
        }
        let Data { kind, content, file_size, .. } = Data::decode(data).map_err(|_| NOT_A_FILE)?;
        let content = content.unwrap_or_default();
        match kind.ok_or(NOT_A_FILE)? {
            TYPE_FILE | TYPE_RAW if place != Place::Inside && file_size > Some(i64::MAX as u64) => Err(NOT_A_FILE),
            TYPE_FILE | TYPE_RAW => Ok((if links.is_empty() { content } else { Bytes::new() }, links)),
            TYPE_SYMLINK if place == Place::Root => {
                self.skipped_links = !links.is_empty();
                Ok((content, Vec::new()))
            }
            TYPE_METADATA if !links.is_empty() => {
                self.place = Place::UnderMetadata;
                self.skipped_links |= links.len() > 1;
                links.truncate(1);
                Ok((Bytes::new(), links))
            }
            TYPE_DIRECTORY | TYPE_SHARDED_DIRECTORY => Err("it is a directory"),
            _ => Err(NOT_A_FILE),
        }
    }
}

const NOT_A_FILE: &str = "it is no UnixFS file";
