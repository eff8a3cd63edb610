//! The anchors, and one anchor's verdict and DIDs.

use std::ops::Range;
use std::sync::Arc;

use axum::extract::State;
use axum::http::Uri;
use serde_json::json;
use sidelight_index::{AnchorFilter, Order, View};
use sidelight_protocol::{AnchorNumber, Height, Kind, Network, Outcome, Reason};
use sidelight_resolver::{AnchorReport, TransactionReport, find_transaction, parse_writer, time};

use super::writers::WRITER_RULE;
use super::{after_did, list};
use crate::context::Node;
use crate::params::{Params, segment};
use crate::reply::{Problem, Reply, json};

/// What a request for `/anchors` asks for.
struct Wanted {
    filter: AnchorFilter,
    reason: Option<&'static str>,
    order: Order,
    after: Option<AnchorNumber>,
    height: Option<Height>,
    /// Unix seconds.
    since: Option<i64>,
    until: Option<i64>,
}

impl Wanted {
    fn of(params: &Params<'_>, network: &Network) -> Result<Wanted, Problem> {
        let time = |name| {
            params.read(
                name,
                "a time such as 2024-05-10T17:00:00Z, or a date",
                |text| time::parse(text).or_else(|| time::parse(&format!("{text}T00:00:00Z"))),
            )
        };
        let orders = [("asc", Order::Ascending), ("desc", Order::Descending)];
        Ok(Wanted {
            filter: AnchorFilter {
                writer: params.read("writer", WRITER_RULE, |text| parse_writer(text, network))?,
                outcome: params.choice("outcome", Outcome::ALL.map(|one| (one.name(), one)))?,
            },
            reason: params.choice("reason", Reason::CODES.map(|code| (code, code)))?,
            order: params.choice("order", orders)?.unwrap_or(Order::Ascending),
            after: params.number("after")?.map(AnchorNumber),
            height: params.number("height")?.map(Height),
            since: time("since")?,
            until: time("until")?,
        })
    }

    /// The numbers that are left to list.
    fn numbers(&self, view: &View<'_>) -> Result<Range<AnchorNumber>, Problem> {
        let first_at = |time: i64| -> Result<_, Problem> {
            let before = view.last_number_at(time - 1)?;
            Ok(before.map_or(AnchorNumber::FIRST, AnchorNumber::next))
        };
        let mut starts = vec![AnchorNumber::FIRST];
        let mut ends = vec![AnchorNumber(u64::MAX)];
        starts.extend(self.since.map(first_at).transpose()?);
        ends.extend(self.until.map(first_at).transpose()?);
        starts.extend(self.height.map(|height| AnchorNumber::new(height, 0)));
        ends.extend(
            self.height
                .map(|height| AnchorNumber::new(height.plus(1), 0)),
        );
        match self.order {
            Order::Ascending => starts.extend(self.after.map(AnchorNumber::next)),
            Order::Descending => ends.extend(self.after),
        }
        Ok(
            starts.into_iter().max().unwrap_or_default()
                ..ends.into_iter().min().unwrap_or_default(),
        )
    }
}

pub(crate) async fn all(State(node): State<Arc<Node>>, uri: Uri) -> Reply {
    let known = [
        "after", "limit", "order", "writer", "outcome", "reason", "height", "since", "until",
    ];
    let params = Params::of(&uri, &known)?;
    let (wanted, limit) = (
        Wanted::of(&params, node.api.index.network())?,
        params.page_size()?,
    );
    node.query(move |view| {
        let numbers = wanted.numbers(view)?;
        let from = match wanted.order {
            Order::Ascending => numbers.start,
            Order::Descending => AnchorNumber(numbers.end.0.saturating_sub(1)),
        };
        let rows = view
            .anchors_in(wanted.order, wanted.filter, from)
            .take_while(|row| {
                row.as_ref()
                    .map_or(true, |anchor| numbers.contains(&anchor.number()))
            })
            .map(|anchor| {
                let anchor = anchor?;
                let (number, code) = (
                    anchor.number(),
                    anchor.verdict.reason.as_ref().map(Reason::code),
                );
                let is_wanted = wanted.reason.is_none() || wanted.reason == code;
                let report = is_wanted.then(|| AnchorReport::of(view, anchor));
                Ok((number, report.transpose()?))
            });
        list(rows, limit)
    })
    .await
}

pub(super) fn transaction(view: &View<'_>, id: &str) -> Result<TransactionReport, Problem> {
    let found = find_transaction(view, id).ok_or_else(|| {
        Problem::invalid("give an anchor number, or a transaction id of 64 hex digits")
    })?;
    found?.ok_or_else(|| {
        Problem::not_found(
            "no scanned block has a transaction with the prefix by that id or number",
        )
    })
}

pub(crate) async fn one(State(node): State<Arc<Node>>, uri: Uri) -> Reply {
    node.query(move |view| json(&transaction(view, &segment(&uri, 1))?))
        .await
}

pub(crate) async fn dids(State(node): State<Arc<Node>>, uri: Uri) -> Reply {
    let params = Params::of(&uri, &["after", "limit", "type"])?;
    let wanted = params.choice("type", Kind::ALL.map(|kind| (kind.name(), kind)))?;
    let (after, limit) = (after_did(&params)?, params.page_size()?);
    node.query(move |view| {
        let number = transaction(view, &segment(&uri, 1))?.number();
        let suffixes = view.dids_of(number)?.into_iter();
        let rows = suffixes
            .filter(|suffix| Some(*suffix) > after)
            .map(|suffix| {
                let did = view.network().did(suffix);
                let kind = view
                    .operation(suffix, number)?
                    .map(|found| found.operation.kind());
                let is_wanted = wanted.is_none() || wanted == kind;
                let item = is_wanted.then(|| json!({"did": did, "type": kind}));
                Ok((did, item))
            });
        list(rows, limit)
    })
    .await
}
