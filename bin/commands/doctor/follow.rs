//! Tries the followed nodes, and says which blocks rest on whose word.

use anyhow::Result;
use sidelight::internal::{Settings, consortium, endorsed_nodes, named_nodes};
use sidelight_cas::Sources;
use sidelight_consortium::discover;
use sidelight_follow::Node;
use sidelight_index::Trust;
use sidelight_protocol::Height;

use super::report::Report;
use crate::terminal::count;

const FIX: &str = "correct it in follow.nodes or --from, or remove it; it must be a sidelight node of this network that serves /archive";

/// `next` is the next block that the scan needs.
pub async fn check(
    report: &mut Report,
    settings: &Settings,
    sources: &Sources,
    next: Height,
) -> Result<()> {
    let mut endpoints = named_nodes(settings);
    if let Some(consortium) = consortium(settings) {
        match discover(&consortium).await {
            Ok(endorsed) => {
                let members = count(endorsed.report.endorsers().count() as u64, "member");
                report.ok(
                    "consortium",
                    format!("{} is endorsed by {members}", consortium.domain),
                );
                for (member, cause) in endorsed.report.faults() {
                    report.warn("consortium", format!("{member} is not followed: {cause}"));
                }
                endpoints.extend(endorsed_nodes(&endorsed));
            }
            Err(error) => {
                let fix = format!(
                    "`sidelight consortium verify {}` gives each member's verdict",
                    consortium.domain
                );
                report.fault("consortium", error.to_string(), &fix);
            }
        }
    }
    let is_alone = endpoints.len() == 1;
    for endpoint in endpoints {
        let node = Node::new(sources.add(endpoint)?);
        match try_node(&node, settings, next).await {
            Ok((true, finding)) => report.ok("followed node", format!("{} {finding}", node.name)),
            Ok((false, finding)) => report.warn(
                "followed node",
                format!("{} {finding}, and is not current", node.name),
            ),
            Err(fault) => report.fault("followed node", format!("{} {fault}", node.name), FIX),
        }
    }
    if is_alone && !settings.follow.audit {
        report.note(
            "followed node",
            "with one node and no audit, nothing shows what it leaves out",
        );
    }
    Ok(())
}

/// Whether it says that it is current, and how far it is.
async fn try_node(
    node: &Node,
    settings: &Settings,
    next: Height,
) -> Result<(bool, String), String> {
    let status = node.poll(&settings.network).await?;
    let Some((height, _)) = status.tip else {
        return Ok((status.is_current, "has no block yet".to_owned()));
    };
    let tried = next.min(height);
    node.part(&settings.network, tried..=tried, (None, None))
        .await
        .map_err(|error| error.to_string())?;
    Ok((status.is_current, format!("is at block {height}")))
}

pub fn trust(report: &mut Report, trust: &Trust) {
    const LISTED: usize = 10;
    for range in trust.ranges.iter().take(LISTED) {
        report.note(
            "trust",
            format!(
                "blocks {} to {} rest on the word of {}",
                range.from, range.to, range.source
            ),
        );
    }
    let (done, left) = (count(trust.audited, "block"), trust.trusted_blocks());
    match (trust.audited, left) {
        (0, 0) => {}
        (_, 0) => report.ok("audit", format!("it has scanned {done}, and none is left")),
        _ => report.note(
            "audit",
            format!("it has scanned {done}, and {left} are left for follow.audit"),
        ),
    }
    for finding in &trust.findings {
        report.warn("trust", finding.to_string());
    }
    if let Some(dispute) = trust.disputes.first() {
        report.error("trust", dispute, "");
    }
}
