//! `/metrics`, in Prometheus' text format. `contrib/alerts.yml` has rules for them.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use prometheus::{GaugeVec, Histogram, HistogramOpts, HistogramVec, Opts, Registry, TextEncoder};
use sidelight_index::Status;
use sidelight_protocol::AnchorNumber;

use crate::FleetApi;
use crate::context::Node;
use crate::reply::{Problem, Reply, respond};

/// A path counts under its first segment if that is one of these, so strangers cannot add labels.
const ROUTES: [&str; 9] = [
    "identifiers",
    "1.0",
    "dids",
    "anchors",
    "events",
    "stats",
    "ipfs",
    "operations",
    "other",
];

pub(crate) struct Latency([Histogram; ROUTES.len()]);

impl Latency {
    pub fn new(registry: &Registry) -> Latency {
        let opts = HistogramOpts::new(
            "sidelight_http_request_seconds",
            "Time until an answer's head is ready, by the path's first segment",
        )
        .buckets(vec![0.0001, 0.0005, 0.002, 0.01, 0.05, 0.25, 1.0, 5.0]);
        let routes = HistogramVec::new(opts, &["route"]).expect("the names are valid");
        _ = registry.register(Box::new(routes.clone()));
        Latency(ROUTES.map(|route| routes.with_label_values(&[route])))
    }

    pub fn of(&self, path: &str) -> &Histogram {
        let first = path.split('/').nth(1).unwrap_or_default();
        &self.0[ROUTES
            .iter()
            .position(|route| *route == first)
            .unwrap_or(ROUTES.len() - 1)]
    }
}

/// Values that are read when Prometheus asks.
#[derive(Default)]
struct Gauges(Registry);

impl Gauges {
    fn set(&self, name: &str, help: &str, value: f64) {
        self.set_each(name, help, &[], [([], value)]);
    }

    fn set_each<const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: &[&str; N],
        values: impl IntoIterator<Item = ([&'static str; N], f64)>,
    ) {
        let gauges = GaugeVec::new(Opts::new(format!("sidelight_{name}"), help), labels)
            .expect("the names are valid");
        values
            .into_iter()
            .for_each(|(labels, value)| gauges.with_label_values(&labels).set(value));
        _ = self.0.register(Box::new(gauges));
    }

    fn reply(self, registry: &Registry) -> Reply {
        let text = TextEncoder
            .encode_to_string(&[self.0.gather(), registry.gather()].concat())
            .map_err(Problem::internal)?;
        Ok(respond(StatusCode::OK, prometheus::TEXT_FORMAT, text))
    }
}

pub(crate) async fn of_node(State(node): State<Arc<Node>>) -> Reply {
    let shared = node.clone();
    let gauges = node.feed.run(move || read(&shared)).await??;
    gauges.reply(&node.api.registry)
}

fn read(node: &Node) -> Result<Gauges, Problem> {
    let (index, gauges) = (&node.api.index, Gauges::default());
    let Status {
        synced,
        totals,
        node_height,
        waiting,
        stale,
        ..
    } = index.status();
    let height = totals
        .tip
        .map_or(index.network().genesis_height.minus(1), |tip| tip.height)
        .0;
    let view = index.view();
    let oldest = view
        .all_pending(AnchorNumber::FIRST)
        .next()
        .transpose()?
        .map(|(number, _)| view.pending_anchor(number))
        .transpose()?;
    let now = sidelight_base::now() / 1000;
    for (name, help, value) in [
        (
            "synced",
            "1 when the scan is at the chain's tip and every anchor has been tried",
            synced.into(),
        ),
        (
            "stale",
            "1 while answers may be out of date",
            stale.is_some().into(),
        ),
        (
            "waiting",
            "1 while the source of blocks, the file sources or the disk hold the node up",
            waiting.is_some().into(),
        ),
        (
            "warnings",
            "Things that are amiss, and do not stop the node",
            index.warnings()?.len() as u64,
        ),
        ("tip_height", "The last block scanned", height.into()),
        (
            "lag_blocks",
            "Blocks that their source has and the scan has not",
            node_height
                .map_or(0, |node| node.0.saturating_sub(height))
                .into(),
        ),
        (
            "pending_batches",
            "Anchors that lack a file or a parent transaction",
            totals.pending,
        ),
        (
            "untried_batches",
            "Pending anchors that no try has reached a source for",
            totals.untried,
        ),
        (
            "oldest_pending_age_seconds",
            "The age of the oldest pending anchor's block",
            oldest.map_or(0, |anchor| now.saturating_sub(anchor.stamp.time.into())),
        ),
        ("anchors", "Anchors on the chain", totals.anchors),
        ("operations", "Operations stored", totals.operations),
        (
            "dids",
            "DIDs that resolve, deactivated ones included",
            totals.dids,
        ),
        (
            "last_event",
            "The sequence number of the last event",
            totals.events,
        ),
        (
            "store_bytes",
            "The size of the index on the disk",
            index.bytes_on_disk(),
        ),
        (
            "store_buffer_bytes",
            "Memory for rows that are not yet in table files",
            index.bytes_in_buffers(),
        ),
        (
            "store_cache_bytes",
            "Memory for cached parts of table files",
            index.bytes_in_cache(),
        ),
        (
            "store_filter_bytes",
            "Memory for the filters and indexes of table files",
            index.bytes_in_filters(),
        ),
        (
            "answer_cache_bytes",
            "Memory for finished resolutions",
            node.answers.bytes(),
        ),
    ] {
        gauges.set(name, help, value as f64);
    }
    gauges.set(
        "undecided_anchors",
        "Transactions whose verdict waits for a parent transaction",
        view.undecided_count() as f64,
    );
    let trust = view.trust()?;
    gauges.set(
        "sources_found_wrong",
        "Followed nodes and archives that were proved wrong",
        trust.findings.len() as f64,
    );
    gauges.set(
        "trusted_blocks",
        "Blocks that rest on the word of an archive or another node",
        trust.trusted_blocks() as f64,
    );
    if let Some(peers) = index.peers() {
        gauges.set(
            "bitcoin_peers",
            "Bitcoin peers that are connected",
            peers.connected.len() as f64,
        );
        gauges.set(
            "bitcoin_received_bytes",
            "What the Bitcoin peers have sent since the node started",
            peers.bytes_received as f64,
        );
    }
    if let Some(publisher) = &node.api.publisher {
        let lags = publisher
            .lags()
            .map(|(name, follower)| ([name], follower.lag as f64));
        gauges.set_each(
            "nats_lag_events",
            "Events that NATS does not reflect yet",
            &["follower"],
            lags,
        );
    }
    if let Some(status) = node
        .api
        .writer
        .as_ref()
        .map(|writer| writer.status())
        .transpose()
        .map_err(Problem::internal)?
    {
        gauges.set(
            "writer_queued_operations",
            "Operations acknowledged and not yet indexed",
            status.queued as f64,
        );
        gauges.set(
            "writer_waiting",
            "1 while something keeps the writer from going on",
            status.waiting.is_some().into(),
        );
        gauges.set(
            "writer_spent_today_satoshis",
            "Fees that count against the daily budget",
            status.spent_today as f64,
        );
        if let Some(balance) = status.balance {
            let help = "The writer's coins that are confirmed and not locked";
            gauges.set("writer_balance_satoshis", help, balance as f64);
        }
        gauges.set(
            "writer_daily_budget_satoshis",
            "The most that the writer may spend in 24 hours",
            status.daily_budget as f64,
        );
        gauges.set(
            "writer_lock_configured",
            "1 if writer.lock_id is set",
            status.lock_blocks_left.is_some().into(),
        );
        gauges.set(
            "writer_lock_blocks_left",
            "How many of the coming blocks that lock covers",
            status.lock_blocks_left.unwrap_or(0).into(),
        );
    }
    Ok(gauges)
}

pub(crate) async fn of_fleet(State(api): State<Arc<FleetApi>>, registry: Registry) -> Reply {
    let (gauges, status) = (Gauges::default(), api.fleet.status().await);
    gauges.set(
        "nats_up",
        "1 when the buckets can be read",
        status.is_ok().into(),
    );
    if let Ok(status) = status {
        gauges.set(
            "stale",
            "1 while answers may be out of date",
            status.freshness(api.max_age).stale.is_some().into(),
        );
        gauges.set(
            "states_age_seconds",
            "Time since the states were last known to be current",
            status.age().as_secs_f64(),
        );
    }
    gauges.reply(&registry)
}
