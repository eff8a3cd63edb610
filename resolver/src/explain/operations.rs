//! What became of a DID's operations.

use std::collections::HashMap;

use serde::Serialize;
use sidelight_index::{Error, Result, View};
use sidelight_protocol::{
    AnchorNumber, Anchored, Cause, Effect, Entries, Fate, Flaw, Height, Kind, Reason, Step, Suffix,
    Timeline,
};

use super::entries::{EffectReport, PatchReport};
use crate::time;

/// A recover or a deactivate can remove any number of entries.
const LISTED_EFFECTS: usize = 100;

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct OperationReport {
    #[serde(rename = "type")]
    pub kind: Kind,
    pub anchor: AnchorNumber,
    pub txid: String,
    pub height: Height,
    pub time: String,
    pub outcome: &'static str,
    /// Why it does not apply; or, if it does, why without its delta.
    pub reason: Option<String>,
    pub changes: Vec<PatchReport>,
    pub status: &'static str,
    pub cause: Option<&'static str>,
    pub cause_anchor: Option<AnchorNumber>,
    /// The version in which it first took effect.
    pub version_id: Option<String>,
    /// What it did then.
    pub effects: Vec<EffectReport>,
    pub more_effects: usize,
    /// Some of the DID's versions were too costly to work out, so effects are missing.
    pub abridged: bool,
}

/// The first of an operation's effects, and how many more it had.
#[derive(Default)]
struct Listed(Vec<Effect>, usize);

/// Up to `limit` of a DID's stored operations from an anchor on, each with what became of it.
pub fn operations(
    view: &View<'_>,
    suffix: Suffix,
    from: AnchorNumber,
    limit: usize,
) -> Result<impl Iterator<Item = Result<OperationReport>>> {
    let mut listed: HashMap<AnchorNumber, Option<Listed>> = HashMap::new();
    for anchored in view.operations(suffix, from).take(limit) {
        listed.insert(anchored?.stamp.number, None);
    }
    let mut entries = Entries::default();
    let mut timeline = Timeline::of(&mut view.history(suffix), |step, _| {
        let Step::Applied(anchored) = step else {
            entries = Entries::default();
            return Ok(());
        };
        let mut effects = entries.apply(anchored.operation);
        if let Some(place @ None) = listed.get_mut(&anchored.stamp.number) {
            let more = effects.len().saturating_sub(LISTED_EFFECTS);
            effects.truncate(LISTED_EFFECTS);
            *place = Some(Listed(effects, more));
        }
        Ok::<_, Error>(())
    })?;
    if view.lacks_a_file(suffix)? {
        timeline.note_missing_file();
    }
    Ok(view
        .operations(suffix, from)
        .take(limit)
        .map(move |anchored| {
            let anchored = anchored?;
            let effects = listed.remove(&anchored.stamp.number).flatten();
            report(view, &anchored, &timeline, effects.unwrap_or_default())
        }))
}

fn report(
    view: &View<'_>,
    anchored: &Anchored,
    timeline: &Timeline,
    Listed(effects, more_effects): Listed,
) -> Result<OperationReport> {
    let (Anchored { stamp, operation }, standing) = (anchored, timeline.standing(anchored));
    let anchor = view.existing_anchor(stamp.number)?;
    let describe = |flaw| describe_flaw(flaw, anchor.verdict.reason.as_ref());
    let reason = match (standing.cause, operation.delta()) {
        (Some(Cause::Other(Fate::Flawed(flaw))), _) => Some(describe(flaw)),
        (None, Some(Err(flaw))) => Some(format!(
            "it leaves an empty document, because {}",
            describe(flaw)
        )),
        _ => standing.reason(),
    };
    let patches = operation
        .delta()
        .into_iter()
        .flatten()
        .flat_map(|delta| &delta.patches);
    Ok(OperationReport {
        kind: operation.kind(),
        anchor: stamp.number,
        txid: anchor.txid.to_string(),
        height: stamp.number.height(),
        time: time::format(stamp.time),
        outcome: standing.fate.code(),
        reason,
        changes: patches.flat_map(PatchReport::of).collect(),
        status: standing.status.name(),
        cause: standing.cause.map(Cause::code),
        cause_anchor: standing.cause.and_then(Cause::anchor),
        version_id: standing.version.map(|version| version.to_string()),
        effects: effects.into_iter().map(EffectReport::of).collect(),
        more_effects,
        abridged: timeline.is_abridged(),
    })
}

/// Names the file, if the flaw is a file's.
fn describe_flaw(flaw: Flaw, of_anchor: Option<&Reason>) -> String {
    let reason = Fate::Flawed(flaw).reason().unwrap_or_default();
    match (flaw, of_anchor) {
        (Flaw::FileMissing | Flaw::FileInvalid, Some(file)) => format!("{reason}: {file}"),
        _ => reason,
    }
}
