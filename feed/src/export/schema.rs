//! The exported tables and their columns. `docs/analytics.md` describes them.
//!
//! A new column goes at the end, for those who read CSV by position. A stranger's JSON is text
//! here, so that one odd value cannot make a reader refuse a whole file.

use super::Column;
use super::Type::{Boolean, Integer, Text, Time};

type Columns = &'static [Column];

/// Its place in [`TABLES`].
#[derive(Clone, Copy)]
pub(super) enum Table {
    Dids,
    Keys,
    Services,
    Operations,
    Anchors,
    Endpoints,
    Changes,
    KeyHistory,
    ServiceHistory,
    Locks,
}

#[rustfmt::skip]
const KEY: Columns = &[
    ("did", Text), ("id", Text), ("type", Text), ("public_key_jwk", Text),
    ("authentication", Boolean), ("assertion_method", Boolean), ("key_agreement", Boolean),
    ("capability_invocation", Boolean), ("capability_delegation", Boolean),
    ("thumbprint", Text), ("curve", Text),
];

#[rustfmt::skip]
const SERVICE: Columns = &[
    ("did", Text), ("id", Text), ("type", Text), ("endpoint", Text), ("endpoint_object", Text),
];

#[rustfmt::skip]
const IN_FORCE: Columns = &[
    ("from_version", Integer), ("from_time", Time),
    ("until_version", Integer), ("until_time", Time),
];

/// Each table's name, and its groups of columns.
#[rustfmt::skip]
pub(super) const TABLES: [(&str, &[Columns]); 10] = [
    ("dids", &[&[
        ("did", Text), ("did_type", Text), ("version_id", Integer), ("digest", Text),
        ("deactivated", Boolean), ("created", Time), ("updated", Time), ("keys", Integer),
        ("services", Integer), ("update_commitment", Text), ("recovery_commitment", Text),
    ]]),
    ("keys", &[KEY]),
    ("services", &[SERVICE]),
    ("operations", &[&[
        ("did", Text), ("type", Text), ("anchor", Integer), ("txid", Text), ("height", Integer),
        ("time", Time), ("outcome", Text), ("anchor_number", Integer), ("status", Text),
        ("cause", Text), ("cause_anchor_number", Integer), ("version_id", Integer),
        ("abridged", Boolean),
    ]]),
    ("anchors", &[&[
        ("number", Integer), ("txid", Text), ("height", Integer), ("time", Time), ("anchor", Text),
        ("writer", Text), ("fee", Integer), ("normalized_fee", Integer), ("selected", Boolean),
        ("outcome", Text), ("reason_code", Text), ("reason", Text), ("creates", Integer),
        ("updates", Integer), ("recovers", Integer), ("deactivates", Integer),
        ("anchor_number", Integer), ("claimed", Integer), ("required_fee", Integer),
        ("writer_address", Text), ("files_first_missed", Time), ("files_received", Time),
    ]]),
    ("endpoints", &[&[
        ("did", Text), ("id", Text), ("type", Text), ("url", Text), ("scheme", Text),
        ("host", Text),
    ]]),
    ("changes", &[&[
        ("did", Text), ("anchor_number", Integer), ("operation", Text), ("version_id", Integer),
        ("time", Time), ("target", Text), ("id", Text), ("action", Text),
        ("old_type", Text), ("old_value", Text), ("old_thumbprint", Text), ("old_purposes", Text),
        ("new_type", Text), ("new_value", Text), ("new_thumbprint", Text), ("new_purposes", Text),
    ]]),
    ("key_history", &[KEY, IN_FORCE]),
    ("service_history", &[SERVICE, IN_FORCE]),
    ("locks", &[&[
        ("writer", Text), ("writer_address", Text), ("txid", Text), ("height", Integer),
        ("time", Time), ("amount", Integer), ("buys", Integer), ("expires", Integer),
        ("in_force", Boolean),
    ]]),
];
