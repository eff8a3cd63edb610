//! The column families, their keys, and how RocksDB is tuned for each.

use rocksdb::{
    BlockBasedOptions, Cache, ColumnFamilyDescriptor, DBCompactionStyle, DBCompressionType,
    DataBlockIndexType, LogLevel, Options, SliceTransform,
};
use sidelight_protocol::{AnchorNumber, Chain, Height, LedgerHash, Suffix, sha256};

use crate::{Error, Result};

const MIB: usize = 1 << 20;
/// The length of a chain key before its anchor number. It is far beyond collisions, and a reader
/// checks anyway.
const CHAIN_PREFIX: usize = 20;

/// A column family. Each variant's comment gives its key and its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Table {
    /// name → the index's id, the totals, a follower's place in the feed; and see `undecided.rs`
    /// and `arrival.rs`
    Meta,
    /// height → [`crate::Block`]
    Blocks,
    /// number → [`crate::Anchor`]
    Anchors,
    /// number → [`crate::Ignored`]
    Ignored,
    /// number → a transaction with the prefix, its Merkle path and spent outputs; height, txid → a
    /// lock's transaction
    Evidence,
    /// [`Lookup`], txid or writer or outcome, number → nothing
    Lookups,
    /// height → [`crate::LockCandidate`]s
    Locks,
    /// number → [`crate::Pending`]
    Pending,
    /// number → the suffixes of its operations, and the multihashes of its files' blocks
    Batches,
    /// suffix, number → ledger time and operation
    Operations,
    /// hash of (suffix, chain, commit value), number → nothing; usable signed operations only
    Chains,
    /// suffix → [`sidelight_protocol::State`]
    States,
    /// declared type, suffix → nothing
    Types,
    /// the last sequence number in the row → a run of [`crate::Event`]s
    Events,
    /// multihash → an IPFS block, or a parent transaction
    Files,
    /// see `tally.rs`
    Counters,
}

impl Table {
    pub const ALL: [Table; 16] = {
        use Table::*;
        [
            Meta, Blocks, Anchors, Ignored, Evidence, Lookups, Locks, Pending, Batches, Operations,
            Chains, States, Types, Events, Files, Counters,
        ]
    };

    /// The column family's name on the disk.
    pub fn name(self) -> &'static str {
        match self {
            Table::Meta => "default",
            Table::Blocks => "blocks",
            Table::Anchors => "anchors",
            Table::Ignored => "ignored",
            Table::Evidence => "evidence",
            Table::Lookups => "lookups",
            Table::Locks => "locks",
            Table::Pending => "pending",
            Table::Batches => "batches",
            Table::Operations => "operations",
            Table::Chains => "chains",
            Table::States => "states",
            Table::Types => "types",
            Table::Events => "events",
            Table::Files => "files",
            Table::Counters => "counters",
        }
    }

    /// Whether new keys, as a rule, come after all the others.
    fn is_append_mostly(self) -> bool {
        use Table::*;
        matches!(
            self,
            Blocks | Anchors | Ignored | Evidence | Locks | Pending | Batches | Events
        )
    }

    fn options(self, cache: &Cache) -> Options {
        let mut options = Options::default();
        let mut blocks = BlockBasedOptions::default();
        blocks.set_block_cache(cache);
        blocks.set_block_size(16 << 10);
        options.set_write_buffer_size(8 * MIB);
        options.set_compression_type(DBCompressionType::Lz4);
        match self {
            Table::Operations | Table::Chains => {
                let prefix = if self == Table::Chains {
                    CHAIN_PREFIX
                } else {
                    size_of::<Suffix>()
                };
                options.set_prefix_extractor(SliceTransform::create_fixed_prefix(prefix));
                options.set_memtable_prefix_bloom_ratio(0.02);
                blocks.set_block_size(8 << 10);
                blocks.set_whole_key_filtering(false);
                blocks.set_bloom_filter(10.0, false);
            }
            Table::States => {
                options.set_memtable_prefix_bloom_ratio(0.02);
                options.set_memtable_whole_key_filtering(true);
                blocks.set_block_size(4 << 10);
                blocks.set_data_block_index_type(DataBlockIndexType::BinaryAndHash);
                blocks.set_block_restart_interval(1);
                blocks.set_bloom_filter(10.0, false);
            }
            // Blocks are gzip already, and blob files spare compaction from copying them.
            Table::Files => {
                options.set_enable_blob_files(true);
                options.set_min_blob_size(4 << 10);
                blocks.set_bloom_filter(10.0, false);
            }
            _ => {}
        }
        if matches!(self, Table::Operations | Table::States) {
            options.set_write_buffer_size(32 * MIB);
        }
        // Their keys are random, so levelled compaction would rewrite a whole level to add a little
        // to it. This merges runs of a like size instead.
        if matches!(self, Table::Operations | Table::Chains | Table::States) {
            options.set_compaction_style(DBCompactionStyle::Universal);
            options.set_level_zero_file_num_compaction_trigger(8);
        }
        // Levelled compaction never merges files that do not overlap, so each flush would leave one
        // open for good.
        if self.is_append_mostly() {
            options.set_compaction_style(DBCompactionStyle::Universal);
        }
        if matches!(
            self,
            Table::Chains | Table::Batches | Table::Events | Table::Files
        ) {
            options.set_compression_type(DBCompressionType::None);
        }
        // Not for operations: a create inflates one of their blocks whenever a filter errs.
        if matches!(self, Table::Anchors | Table::Blocks) {
            options.set_bottommost_compression_type(DBCompressionType::Zstd);
        }
        options.set_block_based_table_factory(&blocks);
        options
    }
}

/// The options of the whole store, and of each column family.
pub(crate) fn database_options() -> (Options, Vec<ColumnFamilyDescriptor>) {
    // Space reserved ahead of the logs would show in no file's size. A copied store should not name
    // its machine.
    let mut options = Options::default()
        .get_options_from_string("allow_fallocate=false;db_host_id=sidelight")
        .expect("RocksDB knows the option");
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    options.set_max_background_jobs(3);
    options.set_max_total_wal_size(256 * MIB as u64);
    // One thread writes, in key order, which the plain memtable insert is much faster at.
    options.set_allow_concurrent_memtable_write(false);
    options.set_log_level(LogLevel::Warn);
    options.set_keep_log_file_num(2);
    options.set_max_log_file_size(MIB);
    options.set_stats_dump_period_sec(0);
    let cache = Cache::new_lru_cache(32 * MIB);
    let families =
        Table::ALL.map(|table| ColumnFamilyDescriptor::new(table.name(), table.options(&cache)));
    (options, families.into())
}

/// The secondary indexes in [`Table::Lookups`]. The discriminant is the first byte of the key.
#[derive(Clone, Copy)]
pub(crate) enum Lookup {
    Txid = 0,
    Writer = 1,
    Outcome = 2,
    /// The anchors that use an IPFS block.
    FileBlock = 3,
}

impl Lookup {
    pub fn prefix(self, from: &[u8]) -> Vec<u8> {
        [&[self as u8], from].concat()
    }

    pub fn key(self, from: &[u8], number: AnchorNumber) -> Vec<u8> {
        [&[self as u8], from, &number_key(number)].concat()
    }
}

pub(crate) fn height_key(height: Height) -> [u8; 4] {
    height.0.to_be_bytes()
}

pub(crate) fn number_key(number: AnchorNumber) -> [u8; 8] {
    number.0.to_be_bytes()
}

pub(crate) fn numbered_key(prefix: &[u8], number: AnchorNumber) -> Vec<u8> {
    [prefix, &number_key(number)].concat()
}

/// The key of a lock's transaction in [`Table::Evidence`]. It sorts just after the block's
/// transactions, so one range holds all of a block's evidence.
pub(crate) fn lock_key(height: Height, txid: LedgerHash) -> Vec<u8> {
    [&number_key(AnchorNumber::new(height, 999_999))[..], &txid.0].concat()
}

/// Whether a key in [`Table::Evidence`] is an anchor number alone, and so not a [`lock_key`].
pub(crate) fn is_number_key(key: &[u8]) -> bool {
    key.len() == size_of::<u64>()
}

/// What the keys in [`Table::Chains`] begin with, for the operations that answer one commitment.
pub(crate) fn chain_prefix(suffix: Suffix, chain: Chain, commit: &[u8; 32]) -> [u8; CHAIN_PREFIX] {
    let mut preimage = [0; 65];
    preimage[..32].copy_from_slice(&suffix.0);
    preimage[32] = u8::from(chain == Chain::Update);
    preimage[33..].copy_from_slice(commit);
    let digest = sha256(preimage);
    std::array::from_fn(|at| digest[at])
}

/// A type has one to four characters, so padding it with zeros gives each its own range of keys.
pub(crate) fn type_prefix(did_type: &str) -> [u8; 4] {
    std::array::from_fn(|at| did_type.as_bytes().get(at).copied().unwrap_or(0))
}

/// The last `N` bytes of a key.
pub(crate) fn key_tail<const N: usize>(key: &[u8]) -> Result<[u8; N]> {
    key.last_chunk()
        .copied()
        .ok_or_else(|| Error::Damaged("a key is too short".into()))
}

/// The anchor number that a key ends with.
pub(crate) fn number_in(key: &[u8]) -> Result<AnchorNumber> {
    key_tail(key).map(|bytes| AnchorNumber(u64::from_be_bytes(bytes)))
}

/// The height that a key ends with.
pub(crate) fn height_in(key: &[u8]) -> Result<Height> {
    key_tail(key).map(|bytes| Height(u32::from_be_bytes(bytes)))
}
