//! Places on the ledger.

use std::fmt;

use serde::{Deserialize, Serialize};

const NUMBERS_PER_BLOCK: u64 = 1_000_000;

/// A block's distance from the ledger's first block.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Height(pub u32);

impl Height {
    pub fn plus(self, blocks: u32) -> Height {
        Height(self.0.saturating_add(blocks))
    }

    pub fn minus(self, blocks: u32) -> Height {
        Height(self.0.saturating_sub(blocks))
    }
}

/// A transaction's place in the order of the whole ledger: `height × 1,000,000 + index in the
/// block`.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct AnchorNumber(pub u64);

impl AnchorNumber {
    pub const FIRST: AnchorNumber = AnchorNumber(0);

    pub fn new(height: Height, index: u32) -> AnchorNumber {
        AnchorNumber(u64::from(height.0) * NUMBERS_PER_BLOCK + u64::from(index))
    }

    pub fn height(self) -> Height {
        Height(u32::try_from(self.0 / NUMBERS_PER_BLOCK).unwrap_or(u32::MAX))
    }

    pub fn index(self) -> u32 {
        (self.0 % NUMBERS_PER_BLOCK) as u32
    }

    pub fn next(self) -> AnchorNumber {
        AnchorNumber(self.0.saturating_add(1))
    }
}

/// An anchor's number with its ledger time: the greatest header time so far, in Unix seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp {
    pub number: AnchorNumber,
    pub time: u32,
}

/// A block hash or a transaction id, with its bytes in the order in which they are displayed.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LedgerHash(pub [u8; 32]);

impl LedgerHash {
    pub fn parse(text: &str) -> Option<LedgerHash> {
        hex::FromHex::from_hex(text).ok().map(LedgerHash)
    }

    /// From the order in which Bitcoin hashes and serializes it.
    pub fn from_wire(mut bytes: [u8; 32]) -> LedgerHash {
        bytes.reverse();
        LedgerHash(bytes)
    }

    pub fn to_wire(self) -> [u8; 32] {
        LedgerHash::from_wire(self.0).0
    }
}

impl fmt::Display for LedgerHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl fmt::Debug for LedgerHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Display for Height {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for AnchorNumber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::table;

    #[test]
    fn a_block_has_a_million_numbers() {
        let number = |height, index| {
            let number = AnchorNumber::new(Height(height), index);
            (number.0, number.height().0, number.index())
        };
        table! { number;
            "first of a block": 667_000, 0 => (667_000_000_000, 667_000, 0);
            "last of a block": 667_000, 999_999 => (667_000_999_999, 667_000, 999_999);
        }
    }
}
