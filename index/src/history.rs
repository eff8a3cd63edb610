//! One DID's stored operations, and its states in the past.

use sidelight_protocol::{
    AnchorNumber, Anchored, Chain, History, Operation, Stamp, State, Suffix, Until, fold,
    version_after,
};

use crate::rows::decode;
use crate::table::{Table, chain_prefix, number_in, number_key, numbered_key};
use crate::{Error, Result, View};

fn decode_operation(number: AnchorNumber, row: &[u8]) -> Result<Anchored> {
    let (time, operation) = decode(row)?;
    Ok(Anchored {
        stamp: Stamp { number, time },
        operation,
    })
}

fn suffix_in(key: &[u8]) -> Result<Suffix> {
    let suffix = key.first_chunk().copied().map(Suffix);
    suffix.ok_or_else(|| Error::Damaged("an operation has no suffix".into()))
}

/// One DID's stored operations, as the protocol's fold asks for them.
pub struct DidHistory<'v, 'a> {
    view: &'v View<'a>,
    suffix: Suffix,
}

impl History for DidHistory<'_, '_> {
    type Error = Error;

    fn first_create(&mut self) -> Result<Option<Anchored>> {
        let is_create = |operation: &Operation| matches!(operation, Operation::Create { .. });
        self.first_where(
            Table::Operations,
            &self.suffix.0,
            AnchorNumber::FIRST,
            is_create,
        )
    }

    fn first_under(
        &mut self,
        chain: Chain,
        commit: &[u8; 32],
        from: AnchorNumber,
    ) -> Result<Option<Anchored>> {
        let prefix = chain_prefix(self.suffix, chain, commit);
        self.first_where(Table::Chains, &prefix, from, |operation| {
            operation.filed_under() == Some((chain, commit))
        })
    }
}

impl DidHistory<'_, '_> {
    /// The first wanted operation at or after `from`, of those that `table` has under `prefix`.
    fn first_where(
        &self,
        table: Table,
        prefix: &[u8],
        mut from: AnchorNumber,
        is_wanted: impl Fn(&Operation) -> bool,
    ) -> Result<Option<Anchored>> {
        while let Some(key) = self
            .view
            .first_key(table, prefix, &numbered_key(prefix, from))?
        {
            let number = number_in(&key)?;
            if let Some(found) = self.view.operation(self.suffix, number)?
                && is_wanted(&found.operation)
            {
                return Ok(Some(found));
            }
            from = number.next();
        }
        Ok(None)
    }
}

/// A state, and the version that came after it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Version {
    pub state: State,
    pub next: Option<Stamp>,
}

impl<'a> View<'a> {
    /// What [`fold`] needs to compute this DID's state.
    pub fn history(&self, suffix: Suffix) -> DidHistory<'_, 'a> {
        DidHistory { view: self, suffix }
    }

    /// The operation that one anchor has for a DID, usable or not.
    pub fn operation(&self, suffix: Suffix, number: AnchorNumber) -> Result<Option<Anchored>> {
        self.read(Table::Operations, &numbered_key(&suffix.0, number), |row| {
            decode_operation(number, row)
        })
    }

    /// A DID's operations in the order of their anchors.
    pub fn operations(
        &self,
        suffix: Suffix,
        from: AnchorNumber,
    ) -> impl Iterator<Item = Result<Anchored>> {
        self.scan(
            Table::Operations,
            &suffix.0,
            &number_key(from),
            |key, row| decode_operation(number_in(key)?, row),
        )
    }

    /// For a DID that has none, the table's Bloom filter answers without a read.
    pub(crate) fn has_operations(&self, suffix: Suffix) -> Result<bool> {
        let first = self.first_key(Table::Operations, &suffix.0, &suffix.0)?;
        Ok(first.is_some())
    }

    /// A DID's earliest operations, at most `count` of them. It is cheap for a DID that has none.
    pub fn first_operations(&self, suffix: Suffix, count: usize) -> Result<Vec<Anchored>> {
        if !self.has_operations(suffix)? {
            return Ok(Vec::new());
        }
        self.operations(suffix, AnchorNumber::FIRST)
            .take(count)
            .collect()
    }

    /// Whether any of a DID's operations waits for a file.
    pub fn lacks_a_file(&self, suffix: Suffix) -> Result<bool> {
        if self.totals()?.pending > 0 {
            for anchored in self.operations(suffix, AnchorNumber::FIRST) {
                if anchored?.operation.lacks_a_file() {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// The next DID that any stored operation names, in the order of the suffixes' bytes.
    pub fn next_named_did(&self, after: Option<Suffix>) -> Result<Option<Suffix>> {
        let from = after.map(|suffix| numbered_key(&suffix.0, AnchorNumber(u64::MAX)));
        let mut suffixes = self.scan(
            Table::Operations,
            &[],
            &from.unwrap_or_default(),
            |key, _| suffix_in(key),
        );
        suffixes.next().transpose()
    }

    /// Every operation, by DID and then by anchor.
    pub fn all_operations(&self) -> impl Iterator<Item = Result<(Suffix, Anchored)>> {
        self.scan(Table::Operations, &[], &[], |key, row| {
            Ok((suffix_in(key)?, decode_operation(number_in(key)?, row)?))
        })
    }

    /// The state that the operations anchored up to `last` give.
    pub fn state_until(&self, suffix: Suffix, last: AnchorNumber) -> Result<Option<Version>> {
        let mut history = self.history(suffix);
        let mut until_last = Until {
            history: &mut history,
            last,
        };
        let Some(state) = fold(&mut until_last)? else {
            return Ok(None);
        };
        let next = version_after(&mut history, last)?;
        Ok(Some(Version { state, next }))
    }

    /// The greatest anchor number whose ledger time is at or before `time`.
    pub fn last_number_at(&self, time: i64) -> Result<Option<AnchorNumber>> {
        let Some(tip) = self.totals()?.tip else {
            return Ok(None);
        };
        let genesis = self.network().genesis_height;
        // Ledger time never falls, so the blocks that qualify are those below some height.
        let mut low = genesis;
        let mut high = tip.height.plus(1);
        while low < high {
            let middle = low.plus((high.0 - low.0) / 2);
            if i64::from(self.existing_block(middle)?.time) <= time {
                low = middle.plus(1);
            } else {
                high = middle;
            }
        }
        Ok((low > genesis).then(|| AnchorNumber(AnchorNumber::new(low, 0).0 - 1)))
    }
}
