//! What the observer's loops share.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use sidelight_base::OwnThreads;
use sidelight_cas::{Inbox, Kubo, Sources};
use sidelight_index::{Committer, Index, Tip};
use sidelight_ledger::BlockSource;
use tokio::sync::{Notify, watch};

use sidelight_protocol::AnchorNumber;

use crate::asked_parents::AskedParents;
use crate::error::Error;
use crate::metrics::Stages;
use crate::scan::mend::Mender;

/// The settings of the same names. `docs/configuration.md` describes them.
#[derive(Clone, Debug)]
pub struct Settings {
    pub poll_interval: Duration,
    pub ipfs_timeout: Duration,
    pub retry_after: Duration,
    pub max_retry_after: Duration,
    /// Where to pin what is read.
    pub pin: Option<Kubo>,
}

pub(crate) struct Context {
    pub index: Index,
    pub ledger: Arc<dyn BlockSource>,
    pub sources: Arc<Sources>,
    pub inbox: Inbox,
    pub settings: Settings,
    pub stages: Stages,
    pub commit_thread: OwnThreads,
    pub mender: Mender,
    /// Told of each try that no source answered.
    pub unanswered: Notify,
    pub asked_parents: Mutex<AskedParents>,
    /// The last tip at which every missing parent had been asked for.
    pub parents_tried_at: watch::Sender<Option<Tip>>,
    /// The last tip at which the parents for archives had been collected.
    pub parents_collected_at: watch::Sender<Option<Tip>>,
    /// Pending anchors to try at once, whatever their schedule. The fetch takes them out.
    pub woken: watch::Sender<Vec<AnchorNumber>>,
}

impl Context {
    pub fn wake(&self, numbers: Vec<AnchorNumber>) {
        if !numbers.is_empty() {
            self.woken.send_modify(|woken| woken.extend(numbers));
        }
    }

    pub fn take_woken(&self) -> Vec<AnchorNumber> {
        let mut numbers = Vec::new();
        self.woken.send_if_modified(|woken| {
            numbers = std::mem::take(woken);
            false
        });
        numbers
    }

    /// Makes one commit, off the threads that serve requests. It ends even if the future is
    /// dropped.
    pub fn commit<T, F>(&self, make: F) -> impl Future<Output = Result<T, Error>> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce(Committer<'_>) -> sidelight_index::Result<T> + Send + 'static,
    {
        let index = self.index.clone();
        let timer = self.stages.commit.start_timer();
        self.commit_thread.spawn(move || {
            let _timer = timer;
            Ok(make(index.committer()?)?)
        })
    }
}
