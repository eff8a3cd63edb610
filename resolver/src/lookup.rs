//! Finds a DID's state in the index, or why it has none.

use sidelight_index::{Freshness, Index, StoredState, Unread, Version, View};
use sidelight_protocol::{AnchorNumber, Flaw, Kind, Operation, Reason, Stamp, Suffix};

use crate::{Error, When};

/// How many of an unknown DID's operations are searched for a create. `explain` lists them all.
const SEARCHED: usize = 16;

#[derive(Clone, Debug)]
pub struct Found {
    pub stored: StoredState,
    /// The version after this one, if it is not the current one.
    pub next: Option<Stamp>,
}

#[derive(Clone, Debug, Default)]
pub struct Absence {
    pub syncing: bool,
    /// The anchor of a create that cannot be used, and why.
    pub create: Option<(AnchorNumber, String)>,
    /// Its create waits in this node's writer.
    pub is_queued: bool,
    pub unread: Unread,
}

pub type Lookup = Result<Found, Absence>;

/// The present takes one read. The past is folded from the DID's operations.
pub fn look_up(
    index: &Index,
    suffix: Option<Suffix>,
    when: When,
) -> Result<(Lookup, Freshness), Error> {
    let Some(suffix) = suffix else {
        return Ok((Err(Absence::default()), index.freshness()));
    };
    if when == When::Now
        && let Some((stored, freshness)) = index.quick_state(suffix)?
    {
        return Ok((Ok(Found { stored, next: None }), freshness));
    }
    let (view, freshness) = index.view_about(suffix)?;
    Ok((look_up_in(index, &view, suffix, when)?, freshness))
}

/// The same in a view of the index that the caller holds.
pub fn look_up_in(
    index: &Index,
    view: &View<'_>,
    suffix: Suffix,
    when: When,
) -> Result<Lookup, Error> {
    let past = |Version { state, next }| Found {
        stored: state.into(),
        next,
    };
    let found = match when {
        When::Now => view
            .state(suffix)?
            .map(|stored| Found { stored, next: None }),
        When::Version(number) => view
            .state_until(suffix, number)?
            .filter(|then| then.state.version() == number)
            .map(past),
        When::Time(time) => view
            .last_number_at(time)?
            .map(|last| view.state_until(suffix, last))
            .transpose()?
            .flatten()
            .map(past),
    };
    Ok(match found {
        Some(found) => Ok(found),
        None => Err(Absence {
            syncing: !index.status().synced,
            create: unusable_create(view, suffix, when)?,
            is_queued: false,
            unread: index.unread(view)?,
        }),
    })
}

fn unusable_create(
    view: &View<'_>,
    suffix: Suffix,
    when: When,
) -> Result<Option<(AnchorNumber, String)>, Error> {
    let mut found = None;
    for operation in view.first_operations(suffix, if when == When::Now { SEARCHED } else { 0 })? {
        let (
            number,
            Operation::Unusable {
                kind: Kind::Create,
                flaw,
            },
        ) = (operation.stamp.number, operation.operation)
        else {
            continue;
        };
        match (flaw, view.existing_anchor(number)?.verdict.reason) {
            (Flaw::FileMissing, Some(Reason::Missing { file, uri })) => {
                return Ok(Some((
                    number,
                    format!("is waiting for a missing file: the {file} file {uri}"),
                )));
            }
            _ => {
                found = found.or(sidelight_protocol::Fate::Flawed(flaw)
                    .reason()
                    .map(|reason| (number, format!("is unusable: {reason}"))))
            }
        }
    }
    Ok(found)
}
