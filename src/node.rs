//! A running node.

use std::net::SocketAddr;
use std::sync::Arc;

use prometheus::Registry;
use sidelight_api::{Guard, NodeApi, Service};
use sidelight_cas::Inbox;
use sidelight_feed::nats::Publisher;
use sidelight_follow::Follower;
use sidelight_index::{Folder, Index};
use sidelight_ledger::BlockSource;
use sidelight_observer::{Mender, Observer};
use sidelight_writer::Writer;
use tokio::sync::watch;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

use crate::config::Settings;
use crate::{Config, Error, ErrorKind, Resolver, Stale, following, wiring};

/// How far a node has come.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The scan has reached the best chain's tip, and every anchor has been tried once.
    pub synced: bool,
    /// The last block scanned.
    pub height: Option<u32>,
    /// The last block that the source of blocks has.
    pub node_height: Option<u32>,
    /// What holds the node up for now.
    pub waiting: Option<String>,
    /// Anchors that lack a file or a parent transaction.
    pub pending: u64,
    /// DIDs that resolve, deactivated ones included.
    pub dids: u64,
    /// Why answers may be out of date. It is absent while the node is current.
    pub stale: Option<Stale>,
    /// What is amiss, and does not stop the node.
    pub warnings: Vec<String>,
}

/// A node that follows the network in the Tokio runtime that started it. Dropping it stops it.
pub struct Node {
    index: Index,
    observer: Observer,
    settings: Settings,
    registry: Registry,
    writer: Option<Arc<Writer>>,
    publisher: Option<Arc<Publisher>>,
    tasks: TaskTracker,
    stop: CancellationToken,
    failure: watch::Sender<Option<Error>>,
    _stop_on_drop: DropGuard,
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|error| Error::new(ErrorKind::Internal, error))?
}

impl Node {
    /// Opens the data folder and starts to follow the network. It does not listen until
    /// [`Node::serve`] is called.
    pub async fn start(config: Config) -> Result<Node, Error> {
        let settings = Settings::of(&config)?;
        let (data_dir, network) = (settings.data_dir.clone(), settings.network.clone());
        let open = move || {
            Folder::claim(&data_dir, &network)
                .and_then(|folder| Index::open(Arc::new(folder)))
                .map_err(|error| Folder::check_access(&data_dir).err().unwrap_or(error))
                .map_err(Error::storing)
        };
        let index = blocking(open).await?;
        let http = wiring::http_client(&settings, None, true)?;
        let ledger = wiring::ledger(&settings, &http);
        let sources = wiring::sources(&settings)?;
        let registry = Registry::new();
        let writer = settings
            .writer
            .as_ref()
            .map(|own| wiring::writer(&settings, own, &index, &ledger))
            .transpose()?;
        let publisher = settings
            .nats
            .clone()
            .map(|nats| Publisher::new(index.clone(), nats));
        if sources.all().is_empty() && !settings.follow.has_nodes() {
            tracing::warn!(
                "ipfs.api and ipfs.gateways are both empty, so no new batch can be read"
            );
        }
        let observing = sidelight_observer::Settings {
            poll_interval: settings.poll_interval,
            ipfs_timeout: settings.ipfs_timeout,
            retry_after: settings.retry_after,
            max_retry_after: settings.max_retry_after,
            pin: sources
                .all()
                .first()
                .filter(|_| settings.pin)
                .and_then(|source| source.daemon()),
        };
        let blocks: Arc<dyn BlockSource> = match settings.peers.clone() {
            Some(own) => {
                let (data_dir, index) = (settings.data_dir.clone(), index.clone());
                Arc::new(blocking(move || wiring::peers(own, &data_dir, &index)).await?)
            }
            None => ledger,
        };
        let mender = Mender::new(index.clone());
        let follower = Arc::new(Follower::new(
            index.clone(),
            mender.clone(),
            settings.has_bitcoin_source.then_some(blocks),
            sources.clone(),
            sidelight_follow::Settings {
                poll_interval: settings.poll_interval,
                audit: settings.follow.audit,
            },
        ));
        let observer = Observer::new(
            mender,
            follower.clone(),
            sources,
            Inbox::of(&settings.data_dir),
            observing,
            &registry,
        );

        let (tasks, stop, failure) = (
            TaskTracker::new(),
            CancellationToken::new(),
            watch::Sender::new(None),
        );
        let node = Node {
            index,
            observer: observer.clone(),
            settings,
            registry,
            writer,
            publisher,
            tasks,
            _stop_on_drop: stop.clone().drop_guard(),
            stop,
            failure,
        };
        let (settings, watched) = (node.settings.clone(), observer.clone());
        node.keep(async move {
            tokio::select! {
                biased;
                error = following::keep_list(&settings, &follower) => error,
                never = follower.watch(&watched) => match never {},
            }
        });
        node.keep(async move { Error::observing(observer.run().await) });
        if let Some(writer) = node.writer.clone() {
            node.keep(async move { match writer.run().await {} });
        }
        if let Some(publisher) = node.publisher.clone() {
            node.keep(async move { match publisher.run().await {} });
        }
        Ok(node)
    }

    /// Runs a part of the node until the node stops. If the part fails or panics, the whole node
    /// stops.
    fn keep(&self, part: impl Future<Output = Error> + Send + 'static) {
        let (stop, failure) = (self.stop.clone(), self.failure.clone());
        let running = self
            .tasks
            .spawn(stop.clone().run_until_cancelled_owned(part));
        self.tasks.spawn(async move {
            if let Some(error) = running
                .await
                .unwrap_or_else(|panic| Some(Error::new(ErrorKind::Internal, panic)))
            {
                failure.send_replace(Some(error));
                stop.cancel();
            }
        });
    }

    /// Starts to serve HTTP at the setting `listen`, and returns the address, which tells the port
    /// if that was 0.
    pub async fn serve(&self) -> Result<SocketAddr, Error> {
        let own = self.settings.writer.as_ref();
        let guard = Guard {
            token: wiring::token(&self.settings)?,
            allow_anonymous: own.is_some_and(|own| own.allow_anonymous),
            allowed_origins: own.map_or(Vec::new(), |own| own.allowed_origins.clone()),
        };
        let listener = wiring::bind(self.settings.listen)?;
        let metrics = wiring::bind_metrics(&self.settings)?;
        let address = listener.local_addr().map_err(Error::config)?;
        let (index, registry) = (self.index.clone(), self.registry.clone());
        let (writer, publisher) = (self.writer.clone(), self.publisher.clone());
        let api = NodeApi {
            index,
            registry,
            writer,
            guard,
            publisher,
            max_staleness: self.settings.max_staleness,
        };
        self.tasks.spawn(sidelight_api::serve(
            listener,
            metrics,
            Service::node(api, self.stop.clone()),
        ));
        Ok(address)
    }

    /// Resolves from this node's index. The data folder stays in use for as long as the resolver
    /// lives.
    pub fn resolver(&self) -> Resolver {
        Resolver::of(self.index.clone(), self.settings.max_staleness)
    }

    /// How far the node has come.
    pub fn status(&self) -> Status {
        let sidelight_index::Status {
            synced,
            totals,
            node_height,
            waiting,
            stale,
            ..
        } = self.index.status();
        let (height, node_height) = (
            totals.tip.map(|tip| tip.height.0),
            node_height.map(|height| height.0),
        );
        let (stale, warnings) = (
            stale.map(Stale::of),
            self.index
                .warnings()
                .unwrap_or_else(|error| vec![error.to_string()]),
        );
        Status {
            synced,
            height,
            node_height,
            waiting,
            pending: totals.pending,
            dids: totals.dids,
            stale,
            warnings,
        }
    }

    /// Waits until [`Status::synced`]. It fails only if the node does.
    pub async fn synced(&self) -> Result<(), Error> {
        let mut progress = self.index.watch();
        while !self.index.status().synced {
            tokio::select! {
                _ = progress.changed() => {}
                error = self.failed() => return Err(error),
            }
        }
        Ok(())
    }

    /// Waits for a fault that waiting cannot cure, such as Bitcoin Core on another chain. The
    /// node has then stopped.
    pub async fn failed(&self) -> Error {
        let failure = self
            .failure
            .subscribe()
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|failure| failure.clone());
        failure.unwrap_or_else(|| Error::new(ErrorKind::Unavailable, "the node has stopped"))
    }

    /// Hands the writer one operation, in the JSON that `POST /operations` takes, and returns its
    /// DID in short form. By then the operation is on the disk. Sending the same one again is
    /// harmless.
    pub async fn submit(&self, request: impl Into<Vec<u8>>) -> Result<String, Error> {
        let off = || {
            Error::new(
                ErrorKind::Refused,
                "the writer is off; set writer.key_file to turn it on",
            )
        };
        let (writer, request) = (self.writer.clone().ok_or_else(off)?, request.into());
        let accepted = blocking(move || writer.submit(&request).map_err(Error::writing)).await?;
        Ok(self.index.network().did(accepted.suffix))
    }

    /// Stops, with all that was committed on the disk. Returns the fault that stopped the node
    /// earlier, if one did.
    pub async fn stop(self) -> Result<(), Error> {
        self.stop.cancel();
        self.tasks.close();
        self.tasks.wait().await;
        let (index, failure) = (self.index.clone(), self.failure.borrow().clone());
        drop(self);
        blocking(move || index.close().map_err(Error::storing)).await?;
        failure.map_or(Ok(()), Err)
    }
}

#[doc(hidden)]
pub fn index_of(node: &Node) -> &Index {
    &node.index
}

/// Returns how many of the retries that are due were not made.
#[doc(hidden)]
pub async fn make_due_retries(node: &Node) -> Result<usize, Error> {
    tokio::select! {
        left = node.observer.make_due_retries() => left.map_err(Error::observing),
        error = node.failed() => Err(error),
    }
}
