//! The followed nodes, and what all the work with them shares.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use sidelight_archive::Part;
use sidelight_base::{ThrottledLog, lock, spawn_blocking};
use sidelight_cas::{Endpoint, Sources};
use sidelight_index::{Index, Trust};
use sidelight_ledger::{BlockSource, Header, HeaderChain, NoAnchor};
use sidelight_observer::{Correction, Mender, prove_spent};
use sidelight_protocol::{Height, LedgerHash};
use tokio::sync::{Notify, watch};

use crate::error::Error;
use crate::files::Shortfall;
use crate::node::Node;

/// The most blocks that are asked for at once.
pub(crate) const PART_BLOCKS: u32 = 5000;

/// The settings of the same names. `docs/configuration.md` describes them.
#[derive(Clone, Debug)]
pub struct Settings {
    pub poll_interval: Duration,
    pub audit: bool,
}

/// What the last search for the best chain found, for the calls that follow it.
#[derive(Default)]
pub(crate) struct Choice {
    /// The node that gave the last blocks. It is asked first for the next.
    pub leader: Option<Arc<Node>>,
    /// Blocks of its that follow the tip.
    pub next: Option<Part>,
    /// Or the hashes of its heavier branch, from this height on.
    pub branch: Option<(Height, Vec<LedgerHash>)>,
}

/// Follows other nodes into an index. Give it to the observer as its source of blocks, and keep
/// [`Follower::watch`] running beside that.
pub struct Follower {
    pub(crate) index: Index,
    pub(crate) mender: Mender,
    /// The operator's own source of blocks, which decides the best chain.
    pub(crate) own: Option<Arc<dyn BlockSource>>,
    pub(crate) settings: Settings,
    sources: Arc<Sources>,
    /// Nothing until the list is known.
    pub(crate) nodes: watch::Sender<Option<Vec<Arc<Node>>>>,
    /// Why the list may be out of date.
    pub(crate) list_fault: Mutex<Option<String>>,
    pub(crate) audit_fault: Mutex<Option<String>>,
    pub(crate) choice: Mutex<Choice>,
    /// The index has reached the tip of the own source, which from then on gives every block.
    pub(crate) has_caught_up: AtomicBool,
    /// How often a node's word has changed. A comparison that overlaps that is made again.
    pub(crate) words_replaced: AtomicU64,
    pub(crate) shortfall: Mutex<Option<Shortfall>>,
    /// Told when the best chain may have changed.
    pub(crate) changed: Notify,
    pub(crate) log: Mutex<ThrottledLog>,
}

impl Follower {
    /// The nodes are added to `sources`, since they serve files too.
    pub fn new(
        index: Index,
        mender: Mender,
        own: Option<Arc<dyn BlockSource>>,
        sources: Arc<Sources>,
        settings: Settings,
    ) -> Follower {
        Follower {
            index,
            mender,
            own,
            settings,
            sources,
            nodes: watch::Sender::new(None),
            list_fault: Mutex::default(),
            audit_fault: Mutex::default(),
            choice: Mutex::default(),
            has_caught_up: AtomicBool::new(false),
            words_replaced: AtomicU64::new(0),
            shortfall: Mutex::default(),
            changed: Notify::new(),
            log: Mutex::default(),
        }
    }

    /// Follows these nodes, and no others. `fault` says why the list may lack some. It fails only
    /// if HTTPS cannot be set up.
    pub fn set_nodes(
        &self,
        endpoints: Vec<Endpoint>,
        fault: Option<String>,
    ) -> reqwest::Result<()> {
        let before = self.nodes();
        let mut nodes: Vec<Arc<Node>> = Vec::new();
        for endpoint in endpoints {
            let is_it = |node: &&Arc<Node>| node.source.endpoint().url == endpoint.url;
            match before.iter().find(is_it) {
                _ if nodes.iter().any(|node| is_it(&node)) => {}
                Some(known) => nodes.push(known.clone()),
                None => nodes.push(Arc::new(Node::new(self.sources.add(endpoint)?))),
            }
        }
        for gone in before
            .iter()
            .filter(|old| !nodes.iter().any(|node| Arc::ptr_eq(node, old)))
        {
            self.sources.remove(&gone.source);
        }
        *lock(&self.list_fault) = fault;
        self.nodes.send_if_modified(|known| {
            let is_same = known.as_ref().is_some_and(|known| {
                known
                    .iter()
                    .map(Arc::as_ptr)
                    .eq(nodes.iter().map(Arc::as_ptr))
            });
            *known = Some(nodes);
            !is_same
        });
        self.changed.notify_one();
        Ok(())
    }

    pub(crate) fn nodes(&self) -> Vec<Arc<Node>> {
        self.nodes.borrow().clone().unwrap_or_default()
    }

    /// Those that have behaved best come first, then those that claim the most blocks, and then the
    /// leader.
    pub(crate) fn nodes_by_preference(&self) -> Vec<Arc<Node>> {
        let leader = lock(&self.choice).leader.clone();
        let mut nodes = self.nodes();
        nodes.sort_by_cached_key(|node| {
            let record = node.record();
            let height = record.status().and_then(|status| Some(status.tip?.0));
            let leads = leader.as_ref().is_some_and(|one| Arc::ptr_eq(one, node));
            (record.demerits(), Reverse(height), !leads)
        });
        nodes
    }

    pub(crate) fn warn(&self, topic: &str, message: impl std::fmt::Display) {
        lock(&self.log).warn_on(topic, message);
    }

    /// Rests a node for a fault of its own, and passes any other error on.
    pub(crate) fn blame(&self, node: &Node, error: Error) -> Result<(), Error> {
        let (fault, is_passing) = match error {
            Error::Node(fault) => (fault, false),
            Error::Passing(fault) => (fault, true),
            other => return Err(other),
        };
        self.warn(
            &node.name,
            format_args!("the followed node {} {fault}", node.name),
        );
        node.record().failed(fault, is_passing);
        Ok(())
    }

    pub(crate) fn our_header(&self, height: Height) -> Result<Option<Header>, Error> {
        let block = self.index.view().block(height)?;
        Ok(block
            .and_then(|block| block.header.try_into().ok())
            .map(Header))
    }

    pub(crate) fn our_hash(&self, height: Height) -> Result<Option<LedgerHash>, Error> {
        Ok(self.index.view().block(height)?.map(|block| block.hash))
    }

    /// What a header at `first` is checked against, if it builds on the index's chain.
    pub(crate) fn headers_before(
        &self,
        first: Height,
    ) -> Result<(Option<Header>, Option<Header>), Error> {
        if first <= self.index.network().genesis_height {
            return Ok((None, None));
        }
        let last = first.minus(1);
        Ok((
            self.our_header(last)?,
            self.our_header(HeaderChain::period_start(last))?,
        ))
    }

    /// A node's first blocks at `heights`, with nothing assumed of the chain before them.
    pub(crate) async fn loose_part(
        &self,
        node: &Node,
        heights: RangeInclusive<Height>,
    ) -> Result<Part, Error> {
        node.part(self.index.network(), heights, (None, None)).await
    }

    /// Holds a part's spent outputs against its parents, and takes in the earlier locks that it
    /// proves.
    pub(crate) async fn prove(&self, node: &Node, mut part: Part) -> Result<Part, Error> {
        let index = self.index.clone();
        let unproved;
        (unproved, part) =
            spawn_blocking(move || (prove_spent(&index, &mut part.blocks), part)).await;
        for (place, txid) in unproved?.misstated {
            let fault = format!("misstated what transaction {txid} spends");
            self.name(vec![(
                node.name.clone(),
                part.first.plus(place as u32),
                fault,
            )])
            .await?;
        }
        let prefix = &self.index.network().prefix;
        for (height, block) in (part.first.0..).zip(&part.blocks) {
            if block
                .marked
                .iter()
                .any(|evidence| evidence.read(prefix) == Err(NoAnchor::Inconsistent))
            {
                return Err(Error::Node(format!(
                    "sent a transaction of block {height} that cannot be an anchor as stated"
                )));
            }
        }
        let mut corrections: BTreeMap<Height, Correction> = BTreeMap::new();
        for (height, lock) in std::mem::take(&mut part.earlier_locks) {
            let Some(header) = self.our_header(height)?.filter(|header| lock.is_in(header)) else {
                continue;
            };
            if lock.script_output().is_some()
                && self
                    .index
                    .view()
                    .lock_evidence(height, lock.txid())?
                    .is_none()
            {
                let correction = corrections.entry(height).or_default();
                correction.hash = header.hash();
                correction.locks.push(lock);
            }
        }
        self.mender.mend(corrections).await?;
        Ok(part)
    }

    pub(crate) async fn change_trust<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut Trust) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let index = self.index.clone();
        let commit = move || {
            let result = index.committer()?.change_trust(change)?;
            let dispute = index
                .view()
                .trust()?
                .disputes
                .first()
                .map(ToString::to_string);
            index.report(|report| report.dispute = dispute);
            Ok(result)
        };
        spawn_blocking(commit).await
    }

    /// Records and logs who was wrong, in which block, and in what.
    pub(crate) async fn name(&self, findings: Vec<(String, Height, String)>) -> Result<(), Error> {
        if findings.is_empty() {
            return Ok(());
        }
        self.change_trust(move |trust| {
            for (source, height, fault) in findings {
                if let Some(first) = trust.add_finding(&source, height, &fault) {
                    tracing::warn!("{first}");
                }
            }
        })
        .await
    }
}
