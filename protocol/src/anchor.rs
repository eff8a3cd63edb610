//! Anchor strings and their writers.

use std::fmt;

use serde::{Deserialize, Serialize};

pub const MAX_BATCH_OPERATIONS: u32 = 10_000;

/// `COUNT.URI`: how many operations were paid for, and where the core index file is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AnchorString<'a> {
    pub count: u32,
    pub uri: &'a str,
}

impl<'a> AnchorString<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (count, uri) = text.split_once('.')?;
        let well_formed =
            !uri.contains('.') && count.starts_with(|first| ('1'..='9').contains(&first));
        let count = count
            .parse()
            .ok()
            .filter(|&count| well_formed && count <= MAX_BATCH_OPERATIONS)?;
        Some(AnchorString { count, uri })
    }
}

impl fmt::Display for AnchorString<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.count, self.uri)
    }
}

/// The key hash of the P2PKH output that an anchoring transaction spends first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Writer(pub [u8; 20]);

impl Writer {
    pub fn parse(text: &str) -> Option<Writer> {
        hex::FromHex::from_hex(text).ok().map(Writer)
    }
}

impl fmt::Display for Writer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::table;

    #[test]
    fn an_anchor_string_is_a_count_a_dot_and_a_uri() {
        let parse = |text| AnchorString::parse(text).map(|anchor| (anchor.count, anchor.uri));
        table! { parse;
            "least count": "1.Qm" => Some((1, "Qm"));
            "greatest count": "10000.Qm" => Some((10_000, "Qm"));
            "a URI that is no CID is judged later": "9.? !" => Some((9, "? !"));
            "zero": "0.Qm" => None;
            "one too many": "10001.Qm" => None;
            "one more than 2^32": "4294967297.Qm" => None;
            "leading zero": "01.Qm" => None;
            "plus sign": "+1.Qm" => None;
            "exponent": "1e2.Qm" => None;
            "space after the count": "1 .Qm" => None;
            "no count": ".Qm" => None;
            "no dot": "1" => None;
            "two dots": "1.Qm.x" => None;
        }
    }
}
