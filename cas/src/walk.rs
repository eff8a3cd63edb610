//! Goes through a file's graph of blocks, depth first. It does no I/O: the caller looks up the
//! blocks that it asks for.

use std::collections::BTreeSet;

use bytes::Bytes;
use prost::Message;
use sidelight_protocol::multihash::{IDENTITY, can_verify};

use crate::address::{Cid, DAG_PB, RAW, cid_from_bytes, parse_cid};
use crate::unixfs::{
    self, Data, TYPE_DIRECTORY, TYPE_FILE, TYPE_METADATA, TYPE_RAW, TYPE_SHARDED_DIRECTORY,
    TYPE_SYMLINK,
};

/// A graph may name this many blocks, repeats included: enough for the largest file in leaves of 64
/// bytes.
pub const MAX_GRAPH_BLOCKS: usize = 200_000;
/// What a block or a graph may weigh beyond the file in it.
const SLACK: usize = 4 << 20;
/// How many blocks are asked for at once.
const READ_AHEAD: usize = 4;
/// A block that is fetched ahead may never be visited, and so counts against no budget. Each level
/// of a graph can leave a few of those, so there is no reading ahead below this depth. The usual
/// layouts are no deeper.
const READ_AHEAD_DEPTH: u32 = 3;
/// The fewest links that [`Walk::shrink`] keeps.
const KEPT_LINKS: usize = 256;
const NOT_A_FILE: &str = "it is no UnixFS file";

/// Where a walk has stopped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Progress {
    /// It needs the first of these blocks to go on. The others come next, and are missing too.
    Needs(Vec<Cid>),
    /// Every block of the file is at hand.
    Whole,
    /// Verified bytes show that the URI is no file within the limit.
    Invalid(String),
    /// The graph is past its budget or uses an unknown hash. That proves nothing about the file, so
    /// it is missing.
    Beyond,
}

/// What a walk went through. It is the whole file if the walk got to [`Progress::Whole`].
#[derive(Debug, Default)]
pub struct Visited {
    pub content: Vec<u8>,
    /// The multihashes of its blocks.
    pub blocks: BTreeSet<Vec<u8>>,
    /// Whether the graph links to blocks that are no part of the file.
    pub has_skipped_links: bool,
}

/// Where a block stands in the graph, which decides how it is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Position {
    Root,
    /// Under a root of the metadata type, which hands its position to its first child.
    UnderMetadata,
    Inside,
}

#[derive(Debug)]
struct Link {
    /// In binary form.
    cid: Bytes,
    depth: u32,
}

/// A walk through one file. It stops at a missing block, and can go on when that has come.
#[derive(Debug)]
pub struct Walk {
    root: Bytes,
    limit: usize,
    /// That of the next block.
    position: Position,
    skipped_links: bool,
    /// The links still to visit, the next one last.
    stack: Vec<Link>,
    /// [`Walk::shrink`] has dropped the bottom of the stack.
    is_stack_cut: bool,
    named_blocks: usize,
    visited_blocks: usize,
    visited_bytes: usize,
    content_bytes: usize,
}

impl Walk {
    /// `limit` is the most bytes that the file may have.
    pub fn new(uri: &str, limit: usize) -> Walk {
        let root = parse_cid(uri).map(|cid| cid.to_bytes()).unwrap_or_default();
        Walk::from_root(root.into(), limit)
    }

    fn from_root(root: Bytes, limit: usize) -> Walk {
        Walk {
            stack: vec![Link {
                cid: root.clone(),
                depth: 0,
            }],
            root,
            limit,
            position: Position::Root,
            skipped_links: false,
            is_stack_cut: false,
            named_blocks: 1,
            visited_blocks: 0,
            visited_bytes: 0,
            content_bytes: 0,
        }
    }

    /// The most bytes worth receiving for one block. A block must be whole to be verified, and so
    /// to be called too large.
    pub fn block_limit(&self) -> usize {
        self.limit + SLACK
    }

    /// Goes on as far as `get` has the blocks, and keeps none of their content. `get` takes a
    /// multihash, and must give verified bytes.
    pub fn advance<E>(
        &mut self,
        mut get: impl FnMut(&[u8]) -> Result<Option<Vec<u8>>, E>,
    ) -> Result<Progress, E> {
        let mut progress = self.run(&mut get, None)?;
        if progress == Progress::Whole && self.is_stack_cut {
            *self = Walk::from_root(self.root.clone(), self.limit);
            progress = self.run(&mut get, None)?;
        }
        if let Progress::Needs(cids) = &mut progress {
            for cid in self.upcoming() {
                if !cids.contains(&cid) && get(&cid.hash().to_bytes())?.is_none() {
                    cids.push(cid);
                }
            }
        }
        Ok(progress)
    }

    /// Walks from the root as far as `get` has the blocks, and collects them.
    pub fn read<E>(
        self,
        mut get: impl FnMut(&[u8]) -> Result<Option<Vec<u8>>, E>,
    ) -> Result<(Progress, Visited), E> {
        let mut walk = Walk::from_root(self.root, self.limit);
        let mut file = Visited::default();
        let progress = walk.run(&mut get, Some(&mut file))?;
        file.has_skipped_links = walk.skipped_links;
        Ok((progress, file))
    }

    /// Lets go of all but the next links, so that a walk that waits for a source holds little
    /// memory. When those run out it starts again from the root. It keeps more as it gets further,
    /// so all its starts together cost only a few times as much as one.
    pub fn shrink(&mut self) {
        let kept = KEPT_LINKS.max(self.visited_blocks / 8);
        // Without this margin, a stack that grows by a link at each step would be copied at each
        // step.
        if self.stack.len() > 2 * kept {
            self.stack = self.stack.split_off(self.stack.len() - kept);
            self.is_stack_cut = true;
        }
    }

    fn run<E>(
        &mut self,
        get: &mut impl FnMut(&[u8]) -> Result<Option<Vec<u8>>, E>,
        mut file: Option<&mut Visited>,
    ) -> Result<Progress, E> {
        while let Some(link) = self.stack.last() {
            let depth = link.depth;
            let Some(cid) = cid_from_bytes(&link.cid) else {
                return Ok(Progress::Invalid("its URI is no CID".to_owned()));
            };
            if ![RAW, DAG_PB].contains(&cid.codec()) {
                return Ok(Progress::Invalid(NOT_A_FILE.to_owned()));
            }
            let bytes = if cid.hash().code() == IDENTITY {
                cid.hash().digest().to_vec()
            } else if can_verify(cid.hash()) {
                let multihash = cid.hash().to_bytes();
                let Some(bytes) = get(&multihash)? else {
                    return Ok(Progress::Needs(vec![cid]));
                };
                if let Some(file) = &mut file {
                    file.blocks.insert(multihash);
                }
                bytes
            } else {
                return Ok(Progress::Beyond);
            };
            self.stack.pop();
            match (self.visit(&cid, depth, bytes.into()), &mut file) {
                (Err(end), _) => return Ok(end),
                (Ok(content), Some(file)) => file.content.extend_from_slice(&content),
                (Ok(_), None) => {}
            }
        }
        Ok(Progress::Whole)
    }

    /// The next blocks that may be fetched ahead.
    fn upcoming(&self) -> Vec<Cid> {
        let next_links = self.stack.iter().rev().take(READ_AHEAD);
        next_links
            .take_while(|link| link.depth <= READ_AHEAD_DEPTH)
            .filter_map(|link| cid_from_bytes(&link.cid))
            .filter(|cid| can_verify(cid.hash()))
            .collect()
    }

    /// Counts a block against the budgets, and stacks its children. Returns its share of the
    /// content.
    fn visit(&mut self, cid: &Cid, depth: u32, bytes: Bytes) -> Result<Bytes, Progress> {
        self.visited_blocks += 1;
        self.visited_bytes += bytes.len();
        let (content, children) = self
            .decode(cid, bytes)
            .map_err(|rule| Progress::Invalid(rule.to_owned()))?;
        self.content_bytes += content.len();
        if self.content_bytes > self.limit {
            return Err(Progress::Invalid(format!(
                "it is larger than {} bytes",
                self.limit
            )));
        }
        self.named_blocks += children.len();
        if self.named_blocks > MAX_GRAPH_BLOCKS || self.visited_bytes > 2 * self.limit + SLACK {
            return Err(Progress::Beyond);
        }
        // A slice would keep its whole block in memory.
        let links = children.iter().rev().map(|child| Link {
            cid: Bytes::copy_from_slice(child),
            depth: depth + 1,
        });
        self.stack.extend(links);
        Ok(content)
    }

    /// A block's share of the content, and the children that hold the rest. ION has Kubo's `cat`
    /// read its files, so this follows `cat` also where that departs from the UnixFS specification.
    fn decode(&mut self, cid: &Cid, bytes: Bytes) -> Result<(Bytes, Vec<Bytes>), &'static str> {
        let position = std::mem::replace(&mut self.position, Position::Inside);
        if cid.codec() == RAW {
            return if position == Position::UnderMetadata {
                Err(NOT_A_FILE)
            } else {
                Ok((bytes, Vec::new()))
            };
        }
        let (data, mut links) = unixfs::decode(bytes).ok_or(NOT_A_FILE)?;
        if position == Position::Inside && !links.is_empty() {
            return Ok((Bytes::new(), links));
        }
        let Data {
            kind,
            content,
            file_size,
            ..
        } = Data::decode(data).map_err(|_| NOT_A_FILE)?;
        let content = content.unwrap_or_default();
        match kind.ok_or(NOT_A_FILE)? {
            TYPE_FILE | TYPE_RAW
                if position != Position::Inside && file_size > Some(i64::MAX as u64) =>
            {
                Err(NOT_A_FILE)
            }
            TYPE_FILE | TYPE_RAW => Ok((
                if links.is_empty() {
                    content
                } else {
                    Bytes::new()
                },
                links,
            )),
            TYPE_SYMLINK if position == Position::Root => {
                self.skipped_links = !links.is_empty();
                Ok((content, Vec::new()))
            }
            TYPE_METADATA if !links.is_empty() => {
                self.position = Position::UnderMetadata;
                self.skipped_links |= links.len() > 1;
                links.truncate(1);
                Ok((Bytes::new(), links))
            }
            TYPE_DIRECTORY | TYPE_SHARDED_DIRECTORY => Err("it is a directory"),
            _ => Err(NOT_A_FILE),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;
    use std::convert::Infallible;

    use super::*;
    use crate::Block;

    fn node(
        blocks: &mut HashMap<Vec<u8>, Vec<u8>>,
        children: &[Vec<u8>],
        content: &[u8],
    ) -> Vec<u8> {
        let links = children.iter().map(|child| unixfs::Link {
            cid: child.clone().into(),
            name: None,
            total_size: None,
        });
        let content = Some(Bytes::copy_from_slice(content));
        let data = Data {
            kind: Some(TYPE_FILE),
            content,
            file_size: None,
            block_sizes: Vec::new(),
        };
        let (multihash, bytes) = Block::hashed(unixfs::encode(links.collect(), &data)).into_parts();
        blocks.insert(multihash.clone(), bytes.into());
        multihash
    }

    #[test]
    fn a_walk_that_shrinks_asks_for_each_block_once_and_ends_as_a_whole_one_does() {
        for (limit, expected) in [
            (20_000, Progress::Whole),
            (
                19_999,
                Progress::Invalid("it is larger than 19999 bytes".into()),
            ),
        ] {
            let mut source = HashMap::new();
            let leaves: Vec<_> = (0..5000u32)
                .map(|at| node(&mut source, &[], &at.to_be_bytes()))
                .collect();
            let halves: Vec<_> = leaves
                .chunks(2500)
                .map(|half| node(&mut source, half, &[]))
                .collect();
            let uri = cid_from_bytes(&node(&mut source, &halves, &[]))
                .unwrap()
                .to_string();

            let (mut walk, mut store, mut lookups) = (Walk::new(&uri, limit), HashMap::new(), 0);
            let end = loop {
                let Ok(progress) = walk.advance(|multihash| {
                    lookups += 1;
                    Ok::<_, Infallible>(store.get(multihash).cloned())
                });
                let Progress::Needs(cids) = progress else {
                    break progress;
                };
                walk.shrink();
                assert!(walk.stack.len() <= 1250);
                for multihash in cids.iter().map(|cid| cid.hash().to_bytes()) {
                    store.insert(
                        multihash.clone(),
                        source.remove(&multihash).expect("it is asked for once"),
                    );
                }
            };
            assert_eq!((&end, source.len()), (&expected, 0));
            assert!(lookups < 15 * store.len(), "{lookups}");
            let Ok((read, _)) =
                walk.read(|multihash| Ok::<_, Infallible>(store.get(multihash).cloned()));
            assert_eq!(read, expected);
        }
    }
}
